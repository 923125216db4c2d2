//! The 11 tables, with an index on each foreign key. The quoted names are SQLite's.

super::declare::chinook! {
    Album in album "Album", key(album_id), BY_ARTIST_ID(artist_id) {
        album_id "AlbumId": Integer => i32,
        title "Title": Text => String,
        artist_id "ArtistId": Integer => i32,
    }

    Artist in artist "Artist", key(artist_id) {
        artist_id "ArtistId": Integer => i32,
        name "Name": Nullable<Text> => Option<String>,
    }

    Customer in customer "Customer", key(customer_id), BY_SUPPORT_REP_ID(support_rep_id) {
        customer_id "CustomerId": Integer => i32,
        first_name "FirstName": Text => String,
        last_name "LastName": Text => String,
        company "Company": Nullable<Text> => Option<String>,
        address "Address": Nullable<Text> => Option<String>,
        city "City": Nullable<Text> => Option<String>,
        state "State": Nullable<Text> => Option<String>,
        country "Country": Nullable<Text> => Option<String>,
        postal_code "PostalCode": Nullable<Text> => Option<String>,
        phone "Phone": Nullable<Text> => Option<String>,
        fax "Fax": Nullable<Text> => Option<String>,
        email "Email": Text => String,
        support_rep_id "SupportRepId": Nullable<Integer> => Option<i32>,
    }

    Employee in employee "Employee", key(employee_id), BY_REPORTS_TO(reports_to) {
        employee_id "EmployeeId": Integer => i32,
        last_name "LastName": Text => String,
        first_name "FirstName": Text => String,
        title "Title": Nullable<Text> => Option<String>,
        reports_to "ReportsTo": Nullable<Integer> => Option<i32>,
        birth_date "BirthDate": Nullable<Timestamp> => Option<chrono::NaiveDateTime>,
        hire_date "HireDate": Nullable<Timestamp> => Option<chrono::NaiveDateTime>,
        address "Address": Nullable<Text> => Option<String>,
        city "City": Nullable<Text> => Option<String>,
        state "State": Nullable<Text> => Option<String>,
        country "Country": Nullable<Text> => Option<String>,
        postal_code "PostalCode": Nullable<Text> => Option<String>,
        phone "Phone": Nullable<Text> => Option<String>,
        fax "Fax": Nullable<Text> => Option<String>,
        email "Email": Nullable<Text> => Option<String>,
    }

    Genre in genre "Genre", key(genre_id) {
        genre_id "GenreId": Integer => i32,
        name "Name": Nullable<Text> => Option<String>,
    }

    Invoice in invoice "Invoice", key(invoice_id), BY_CUSTOMER_ID(customer_id) {
        invoice_id "InvoiceId": Integer => i32,
        customer_id "CustomerId": Integer => i32,
        invoice_date "InvoiceDate": Timestamp => chrono::NaiveDateTime,
        billing_address "BillingAddress": Nullable<Text> => Option<String>,
        billing_city "BillingCity": Nullable<Text> => Option<String>,
        billing_state "BillingState": Nullable<Text> => Option<String>,
        billing_country "BillingCountry": Nullable<Text> => Option<String>,
        billing_postal_code "BillingPostalCode": Nullable<Text> => Option<String>,
        total "Total": Numeric => bigdecimal::BigDecimal,
    }

    InvoiceLine in invoice_line "InvoiceLine", key(invoice_line_id),
    BY_INVOICE_ID(invoice_id), BY_TRACK_ID(track_id) {
        invoice_line_id "InvoiceLineId": Integer => i32,
        invoice_id "InvoiceId": Integer => i32,
        track_id "TrackId": Integer => i32,
        unit_price "UnitPrice": Numeric => bigdecimal::BigDecimal,
        quantity "Quantity": Integer => i32,
    }

    MediaType in media_type "MediaType", key(media_type_id) {
        media_type_id "MediaTypeId": Integer => i32,
        name "Name": Nullable<Text> => Option<String>,
    }

    Playlist in playlist "Playlist", key(playlist_id) {
        playlist_id "PlaylistId": Integer => i32,
        name "Name": Nullable<Text> => Option<String>,
    }

    PlaylistTrack in playlist_track "PlaylistTrack", key(playlist_id, track_id),
    BY_PLAYLIST_ID(playlist_id), BY_TRACK_ID(track_id) {
        playlist_id "PlaylistId": Integer => i32,
        track_id "TrackId": Integer => i32,
    }

    Track in track "Track", key(track_id),
    BY_ALBUM_ID(album_id), BY_MEDIA_TYPE_ID(media_type_id), BY_GENRE_ID(genre_id) {
        track_id "TrackId": Integer => i32,
        name "Name": Text => String,
        album_id "AlbumId": Nullable<Integer> => Option<i32>,
        media_type_id "MediaTypeId": Integer => i32,
        genre_id "GenreId": Nullable<Integer> => Option<i32>,
        composer "Composer": Nullable<Text> => Option<String>,
        milliseconds "Milliseconds": Integer => i32,
        bytes "Bytes": Nullable<Integer> => Option<i32>,
        unit_price "UnitPrice": Numeric => bigdecimal::BigDecimal,
    }
}
