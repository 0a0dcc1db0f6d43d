use std::collections::BTreeSet;

use rand::RngExt;

use super::*;

#[test]
fn the_window_agrees_with_remembering_everything() {
    let rng = &mut rng();
    let (mut window, mut seen) = (ReplayWindow::<4>::default(), BTreeSet::new());
    for _ in 0..50_000 {
        let newest = seen.last().copied().unwrap_or(0_u64);
        let counter = match rng.random_range(0..100) {
            0 => newest + rng.random_range(0..1000),
            1..30 => newest + rng.random_range(0..8),
            _ => newest.saturating_sub(rng.random_range(0..260)),
        };
        let fresh = !seen.contains(&counter) && counter + 192 > newest;
        assert_eq!(window.is_fresh(counter), fresh, "{counter} after {newest}");
        if fresh {
            window.record(counter);
            seen.insert(counter);
        }
    }
}

#[test]
fn a_jump_to_the_last_counter_is_quick_and_forgets_the_rest() {
    let mut window = ReplayWindow::<4>::default();
    window.record(62);
    window.record(u64::MAX);
    assert!(window.is_fresh(u64::MAX - 1));
    assert!(!window.is_fresh(u64::MAX) && !window.is_fresh(63));
}
