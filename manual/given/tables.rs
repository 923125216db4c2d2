diesel::table! {
    contracts (id) { id -> Integer, number -> Text, owner -> Text, region -> Nullable<Text>, active -> Bool }
}
