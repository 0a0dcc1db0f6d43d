use super::*;

const BASE: Duration = Duration::from_millis(200);
/// What the model path holds with no queue: a thousand packets.
const PIPE: u64 = 1000 * PACKET;

/// The window after forty rounds on a path that queues up to `buffer`, and loses one packet in `lose_one_in`.
fn settled_window(buffer: u64, lose_one_in: u64) -> u64 {
    let mut now = Instant::now();
    let mut controller = ShortQueue::new(now, Arc::default());
    for _ in 0..40 {
        let (window, sent) = (controller.window, now + Duration::from_micros(1));
        let carried = window.min(PIPE + buffer);
        let lost = window - carried + carried / lose_one_in;
        now = sent + BASE.mul_f64(carried.max(PIPE) as f64 / PIPE as f64);
        controller.lost(lost);
        controller.acknowledged(now, sent, window - lost, true, None);
    }
    controller.window
}

#[test]
fn it_fills_the_path_and_little_of_a_deep_queue() {
    let window = settled_window(10 * PIPE, u64::MAX);
    assert!((PIPE..PIPE * 12 / 10).contains(&window), "{window}");
}

#[test]
fn stray_losses_do_not_slow_it() {
    assert!(settled_window(PIPE, 100) >= PIPE);
}

#[test]
fn heavy_loss_holds_it_back_where_no_queue_shows() {
    assert!(settled_window(0, u64::MAX) < PIPE * 13 / 10);
    assert_eq!(settled_window(PIPE, 3), LOSSY_WINDOW);
}
