//! `orthant demo`: one request on a loopback network, and what each relay could see of it.

use std::time::{Duration, Instant};

use orthant::{Node, Role, Route, Sighting, Target, Testnet};
use serde_json::{Value, json};

use crate::failure::{Failure, Outcome};
use crate::runtime::{self, OnSignal};
use crate::{serve, stdio, values};

const REQUEST: &str = "hello, whoever you are";

#[derive(clap::Args)]
pub struct DemoArgs {
    /// How many relays to run
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = values::local_relays())]
    nodes: u16,

    /// How the request travels: by onion to a hidden service, or else to the relay nearest a key
    #[arg(long, default_value = "onion", value_parser = values::route())]
    route: Route,

    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// What happened, once the reply has come back unchanged.
struct Run {
    target: Target,
    path: Vec<Sighting>,
    request_time: Duration,
    total_time: Duration,
}

pub fn run(args: DemoArgs) -> Outcome {
    runtime::run(OnSignal::Fail, async |stop| {
        match stop.or(make_request(&args)).await.transpose()? {
            Some(run) if args.json => stdio::write_line(as_json(&args, &run)),
            Some(run) => stdio::write_line(as_text(&args, &run)),
            None => stop.outcome(),
        }
    })
}

async fn make_request(args: &DemoArgs) -> Outcome<Run> {
    let start = Instant::now();
    let testnet = Testnet::start(args.nodes.into()).await?;
    let (target, _host) = if args.route == Route::Onion {
        let host = Node::join(testnet.network()).await?;
        let service = host.serve("demo").await?;
        let address = service.address();
        tokio::spawn(serve::echo(service));
        (address, Some(host))
    } else {
        (Target::key("demo"), None)
    };

    let client = Node::join(testnet.network()).await?.with_route(args.route);
    let sent = Instant::now();
    if client.request(&target, REQUEST.as_bytes()).await? != REQUEST.as_bytes() {
        return Err(Failure::failed("the echo differs from the request"));
    }
    let request_time = sent.elapsed();
    let path = testnet.trace(&client, &target);
    if path.is_empty() {
        return Err(Failure::failed(
            "the reply came back, but no relay's tables show its path",
        ));
    }
    Ok(Run {
        target,
        path,
        request_time,
        total_time: start.elapsed(),
    })
}

/// The only caller here is a client, so a hop whose caller is no relay sees the sender.
fn sees_sender(hop: &Sighting) -> bool {
    hop.from.is_none()
}

fn sees_host(hop: &Sighting) -> bool {
    hop.to.is_none() && hop.role != Role::Responder
}

fn role(hop: &Sighting) -> &'static str {
    match hop.role {
        Role::CallerCircuit => "client's circuit",
        Role::Gateway => "service's gateway",
        Role::ServiceCircuit => "service's circuit",
        Role::Responder => "responder",
        _ => "router",
    }
}

fn as_json(args: &DemoArgs, run: &Run) -> Value {
    let hop = |hop: &Sighting| {
        json!({
            "relay": hop.relay,
            "role": role(hop),
            "from": hop.from,
            "to": hop.to,
            "cells": hop.cells,
            "sees_sender": sees_sender(hop),
            "sees_target": hop.sees_target,
            "sees_host": sees_host(hop),
        })
    };
    json!({
        "ok": true,
        "nodes": args.nodes,
        "route": args.route.to_string(),
        "relays": run.path.iter().map(hop).collect::<Value>(),
        "elapsed_ms": run.total_time.as_millis() as u64,
    })
}

fn as_text(args: &DemoArgs, run: &Run) -> String {
    let row = |[relay, role, from, to, cells, sender, target, request]: [&str; 8]| {
        format!("  {relay:<7}{role:<19}{from:<10}{to:<10}{cells:<7}{sender:<9}{target:<8}{request}")
    };
    let mut lines = vec![
        format!(
            "Started {} relays on loopback UDP, and sent {REQUEST:?} by the {} route to",
            args.nodes, args.route
        ),
        format!("  {}", run.target),
        format!(
            "The echo came back in {} ms. The relays' own tables show its path:",
            run.request_time.as_millis()
        ),
        String::new(),
        format!("{:55}does this relay see the", ""),
        row([
            "relay", "role", "from", "to", "cells", "sender", "target", "request",
        ]),
    ];
    for hop in &run.path {
        let relay_or = |relay: Option<usize>, other: &str| {
            relay.map_or(other.into(), |relay| format!("relay {relay}"))
        };
        let sender = if sees_sender(hop) { "its IP" } else { "no" };
        let target = match hop.sees_target {
            true => "yes",
            false if sees_host(hop) => "its IP",
            false => "no",
        };
        lines.push(row([
            &hop.relay.to_string(),
            role(hop),
            &relay_or(hop.from, "client"),
            &relay_or(hop.to, if sees_host(hop) { "service" } else { "-" }),
            &hop.cells.to_string(),
            sender,
            target,
            if hop.role == Role::Responder {
                "yes"
            } else {
                "no"
            },
        ]));
    }
    lines.push(String::new());
    let relays: Vec<_> = run.path.iter().map(|hop| hop.relay).collect();
    if (1..relays.len()).any(|at| relays[..at].contains(&relays[at])) {
        lines.push("In a network this small a relay may serve twice, and could match its two parts by timing.".into());
    }
    lines.push(match args.route {
        Route::Onion => {
            "No one hop knows both ends. To compare, try --route anonymous and --route open.".into()
        }
        _ => "The first hop knows both ends. With --route onion, no hop does.".into(),
    });
    lines.join("\n")
}
