diesel::table! { audit (note) { note -> Text } }

fn show_both(edited: &Account, current: Option<&Arc<Account>>) {}
let (edited, from, to): (Account, i64, i64) = given();
let entry = audit::note.eq("transfer");
