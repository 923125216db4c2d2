//! Where the near cache pays, in words.

/// The least speed-up that counts as paying. Less is within the noise of most machines.
pub(super) const WORTHWHILE: f64 = 1.1;

/// The verdict on a scenario's speed-ups, each with the case that it was measured in.
pub(super) fn verdict(speedups: &[(String, f64)]) -> String {
    let pays = |(_, speedup): &&(String, f64)| *speedup >= WORTHWHILE;
    let at = |(case, speedup): &(String, f64)| format!("{case} ({speedup:.2} times as fast)");
    let paying: Vec<_> = speedups.iter().filter(pays).collect();
    let paying_at_end = speedups.iter().rev().take_while(pays).count();
    match (speedups, speedups.len() - paying_at_end) {
        ([(_, speedup)], first) => format!(
            "The near cache {}: with it the clients are {speedup:.2} times as fast.",
            if first == 0 { "pays" } else { "does not pay" }
        ),
        _ if paying.is_empty() => "The near cache pays nowhere in this sweep.".to_owned(),
        (_, 0) => format!("The near cache pays throughout, already at {}.", at(&speedups[0])),
        (_, first) if paying_at_end > 0 => format!(
            "The near cache starts to pay at {}. It does not at {}.",
            at(&speedups[first]),
            at(&speedups[first - 1])
        ),
        _ => {
            let places: Vec<_> = paying.into_iter().map(at).collect();
            format!("The near cache pays only at {}.", places.join(", "))
        }
    }
}

#[test]
fn the_cache_starts_to_pay_where_it_pays_from_then_on() {
    let check = |speedups: &[f64], expected: &str| {
        let cases = ('a'..).map(String::from).zip(speedups.iter().copied());
        let verdict = verdict(&cases.collect::<Vec<_>>());
        assert!(verdict.contains(expected), "{verdict}");
    };
    check(
        &[0.9, 1.05, 1.5, 9.0],
        "starts to pay at c (1.50 times as fast). It does not at b (1.05",
    );
    check(&[1.2, 1.0, 1.1], "starts to pay at c");
    check(&[1.2, 3.0], "throughout, already at a (1.20");
    check(&[1.0, 1.09], "nowhere");
    check(&[2.0, 1.0], "only at a (2.00 times as fast).");
    check(&[2.0], "cache pays: with it the clients are 2.00 times");
    check(&[0.5], "does not pay");
}
