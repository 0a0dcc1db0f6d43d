use super::*;
use crate::descriptor::{self, DescriptorError};

#[test]
fn clients_up_to_half_a_day_off_read_a_label_that_the_service_wrote() {
    let env = &mut Env::seeded(1);
    for hour in 0..48 {
        let service = Identity::generate(&mut env.rng).public();
        let now = env.unix_time + hour * 3600;
        let written = descriptor::labels_to_write(&service, now);
        let found = |offset: i64| {
            descriptor::labels_to_read(&service, now.saturating_add_signed(offset * 3600))
                .iter()
                .all(|label| written.contains(label))
        };
        assert!((-12..=12).all(found) && !found(48) && !found(-48));
    }
}

#[test]
fn a_restricted_descriptor_shows_its_gateways_to_listed_clients_alone() {
    let net = &mut Net::new(1, 1);
    let rng = &mut net.env.rng;
    let gateways = vec![Gateway {
        relay: net.view[0].clone(),
        token: [9; 16],
    }];
    let [friend, other_friend, stranger] = [(); 3].map(|()| Identity::generate(rng));
    let value = descriptor::write(
        rng,
        gateways.clone(),
        Some(&[friend.public(), other_friend.public()]),
    );
    assert_eq!(
        descriptor::read(&value, Some(&friend)),
        Ok(gateways.clone())
    );
    assert_eq!(
        descriptor::read(&value, Some(&stranger)),
        Err(DescriptorError::Unauthorised)
    );
    assert_eq!(
        descriptor::read(&value, None),
        Err(DescriptorError::Unauthorised)
    );
    assert!(
        !value
            .windows(16)
            .any(|bytes| bytes == [9; 16] || bytes == &friend.public().0[..16])
    );
    assert_eq!(
        value.len(),
        descriptor::write(rng, gateways, Some(&[friend.public()])).len(),
        "the number of clients shows"
    );
}
