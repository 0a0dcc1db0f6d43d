use orthant_onion::descriptor::{self, LIFETIME};
use orthant_store::{Author, OwnedAddress};
use orthant_wire::Codec;
use orthant_wire::circuit::{Gateway, GatewayList};
use serde_json::json;

use super::*;

#[test]
fn the_service_vectors_are_what_the_code_makes() {
    let (service, client, env) = (identity(1), identity(2), &mut Env::seeded(1));
    let key = service.public();
    let gateways = Vec::from([3, 4].map(|byte| Gateway {
        relay: contact(byte),
        token: [byte; 16],
    }));
    let periods = [0, 43_200, 86_400].map(|later| {
        let now = env.unix_time + later;
        let shown = |labels: Vec<Vec<u8>>| labels.iter().map(hex).collect::<Value>();
        json!({
            "now": now,
            "read": shown(descriptor::labels_to_read(&key, now)),
            "write": shown(descriptor::labels_to_write(&key, now)),
        })
    });

    let open = descriptor::write(&mut env.rng, gateways.clone(), None);
    let restricted = descriptor::write(&mut env.rng, gateways.clone(), Some(&[client.public()]));
    assert_eq!(
        descriptor::read(&restricted, Some(&client)).as_ref(),
        Ok(&gateways)
    );

    let label = descriptor::labels_to_read(&key, env.unix_time).remove(0);
    let entry = Author::owned(&service, &label)
        .write(env, &open, &[], 7, LIFETIME)
        .unwrap();
    assert_eq!(
        OwnedAddress::new(&key, &label)
            .unwrap()
            .open(&entry)
            .unwrap(),
        open
    );
    check(
        "services",
        json!({
            "service_key": hex(key.0),
            "client_seed": hex(client.seed().expose()),
            "periods": periods,
            "gateways": hex(GatewayList(gateways).encode()),
            "open": hex(open),
            "restricted": hex(restricted),
            "record_of_open": {
                "label": hex(label), "header": hex(entry.header().encode()), "body": hex(entry.body()),
            },
        }),
    );
}
