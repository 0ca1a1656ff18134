//! The checks that every config passes, wherever it came from.

use std::{collections::HashSet, net::SocketAddr};

use amesh_actors::settings::{IpList, OptionalTlsPort, Port, Settings, Tuning};
use amesh_protocol::{
    access::Rules,
    tls::{Endpoint, KeyType, SharedLists, TlsFailure},
};

use super::{
    Config, ConfigBuilder, ConfigError, access, durable, error::Origin, mesh, nats, revocations,
    tuning, values,
};
use crate::calendar::{DAY, date, now};

const EXPIRY_WARNING: u64 = 30 * DAY;

impl ConfigBuilder {
    /// Checks the settings against each other, and the certificates against the clock.
    pub fn build(self) -> Result<Config, ConfigError> {
        finish(self, Origin::default())
    }
}

pub fn finish(mut draft: ConfigBuilder, origin: Origin) -> Result<Config, ConfigError> {
    let (admin, lists) = (draft.admin, std::mem::take(&mut draft.revocations));
    let rules = access::build(&draft.access, &origin)?;
    let mut notices = access::surprises(&rules, &origin);
    let subscribers = durable::build(&draft.durable_subscribers, &origin)?;
    let mut settings = settings(draft, rules).map_err(|(key, cause)| origin.error(key, cause))?;
    settings.durable_subscribers = subscribers;
    notices.extend(mesh::surprise(&settings.mesh));
    notices.extend(durable::surprises(&settings.durable));
    notices.extend(revocations::share(&mut settings, &lists));
    let mut config = Config { admin, origin, notices, ..Config::from_settings(settings) };
    check_ports(&config)?;
    check_certificates(&mut config)?;
    config.notices.extend(nats::certificate_warning(&config.settings));
    note_shared_ca(&mut config);
    note_unmatched_lists(&mut config);
    note_surprises(&mut config);
    Ok(config)
}

/// The key at fault, and the cause.
type Fault = (&'static str, String);

fn settings(mut draft: ConfigBuilder, access: Rules) -> Result<Settings, Fault> {
    tuning::check(&draft.tuning)?;
    reconcile_reconnect(&mut draft.tuning)?;
    durable::check(&draft.durable, draft.store.is_some())?;
    mesh::check(&draft.mesh)?;
    for peer in &draft.peers {
        values::check_peer(peer).map_err(|cause| ("p2p.peers", cause))?;
    }
    let mut seen = HashSet::new();
    draft.peers.retain(|peer| seen.insert(peer.to_lowercase()));
    if let Some(both) = draft.bulk_topics.iter().find(|bulk| draft.high_topics.contains(bulk)) {
        return Err(("topics.bulk", format!("{both:?} is also in topics.high")));
    }

    let tls =
        Endpoint::peer(draft.credentials.0, draft.fisco).map_err(|why| ("p2p.cert", why.cause))?;
    if draft.fisco && tls.node_id().is_some_and(|id| !id.is_secp256k1()) {
        let ours = tls.credentials().certificate().public_key().key_type();
        let ours = ours.map_or("of another type", KeyType::name);
        let cause =
            format!("FISCO nodes accept only secp256k1 identities, and this node's is {ours}");
        return Err(("fisco.enabled", cause));
    }
    let p2p =
        Port { listen: draft.listen, tls, allow_ips: ip_list("p2p.allow_ips", &draft.allow_ips)? };
    let allow_ips = ip_list("sdk.allow_ips", &draft.sdk_allow_ips)?;
    let sdk = draft.sdk.map(|(listen, credentials)| Port {
        listen,
        tls: Endpoint::sdk_port(credentials.0, draft.check_cert_issuer),
        allow_ips,
    });
    let allow_ips = ip_list("abef.allow_ips", &draft.abef_allow_ips)?;
    let abef = draft.abef.map(|(listen, credentials)| OptionalTlsPort {
        listen,
        tls: credentials.map(|its| Endpoint::sdk_port(its.0, draft.check_cert_issuer)),
        allow_ips,
    });
    let allow_ips = ip_list("nats.allow_ips", &draft.nats.allow_ips)?;
    Ok(Settings {
        nats: draft.nats.build(allow_ips, sdk.as_ref())?,
        p2p,
        sdk,
        abef,
        peers: draft.peers,
        nodes: draft.nodes,
        mesh: draft.mesh,
        fisco: draft.fisco.then_some(draft.dialect),
        chain_id: draft.chain_id,
        high_topics: draft.high_topics,
        bulk_topics: draft.bulk_topics,
        access,
        revocations: SharedLists::default(),
        store: draft.store,
        durable: draft.durable,
        durable_subscribers: Vec::new(),
        tuning: draft.tuning,
    })
}

/// The interval cannot exceed the cap. If one of the two is at its default, that one is adjusted.
fn reconcile_reconnect(tuning: &mut Tuning) -> Result<(), Fault> {
    let default = Tuning::default();
    if tuning.reconnect_interval <= tuning.reconnect_cap {
        return Ok(());
    }
    if tuning.reconnect_cap == default.reconnect_cap {
        tuning.reconnect_cap = tuning.reconnect_interval;
    } else if tuning.reconnect_interval == default.reconnect_interval {
        tuning.reconnect_interval = tuning.reconnect_cap;
    } else {
        return Err(("p2p.reconnect_cap", "it must not be below reconnect_interval".into()));
    }
    Ok(())
}

fn ip_list(key: &'static str, ranges: &[String]) -> Result<IpList, Fault> {
    let parsed = ranges.iter().map(|range| values::ip_range(range)).collect::<Result<_, _>>();
    parsed.map(IpList).map_err(|cause| (key, cause))
}

fn is_loopback(address: SocketAddr) -> bool {
    address.ip().to_canonical().is_loopback()
}

fn check_ports(config: &Config) -> Result<(), ConfigError> {
    let Settings { p2p, sdk, abef, nats, .. } = &config.settings;
    let nats = nats.as_ref().map(|nats| &nats.port);
    let ports = [
        ("p2p.listen", Some(p2p.listen)),
        ("sdk.listen", sdk.as_ref().map(|port| port.listen)),
        ("abef.listen", abef.as_ref().map(|port| port.listen)),
        ("admin.listen", config.admin),
        ("nats.listen", nats.map(|port| port.listen)),
    ];
    let ports: Vec<_> = ports.into_iter().filter_map(|(key, port)| Some((key, port?))).collect();
    let clash = |a: SocketAddr, b: SocketAddr| {
        let any =
            a.is_ipv4() == b.is_ipv4() && (a.ip().is_unspecified() || b.ip().is_unspecified());
        a.port() != 0 && a.port() == b.port() && (any || a.ip() == b.ip())
    };
    for (index, &(key, address)) in ports.iter().enumerate() {
        if let Some((other, _)) = ports[..index].iter().find(|(_, other)| clash(address, *other)) {
            return Err(config.error_at(key, format!("{other} has port {} too", address.port())));
        }
    }
    for (key, port, other_way) in
        [("abef.listen", abef.as_ref(), "a cert for TLS"), ("nats.listen", nats, "leave tls on")]
    {
        if let Some(OptionalTlsPort { listen, tls: None, allow_ips }) = port
            && allow_ips.0.is_empty()
            && !is_loopback(*listen)
        {
            let cause = format!(
                "plain TCP beyond loopback needs a whitelist: set allow_ips, or {other_way}"
            );
            return Err(config.error_at(key, cause));
        }
    }
    Ok(())
}

/// Each port that has TLS, with its section and its name. The peer port comes first.
fn endpoints(settings: &Settings) -> Vec<(&'static str, &'static str, &Endpoint)> {
    let name = |section| match section {
        "p2p" => "peer",
        "sdk" => "SDK",
        _ => "0xABEF",
    };
    // The NATS port has the SDK port's certificates.
    let own = settings.endpoints().filter(|(section, _)| *section != "nats");
    own.map(|(section, tls)| (section, name(section), tls)).collect()
}

/// Finds certificate faults that would otherwise show only in the other side's log.
fn check_certificates(config: &mut Config) -> Result<(), ConfigError> {
    for (section, port, tls) in endpoints(&config.settings) {
        let (expiry, left) = (date(tls.expiry()), tls.expiry().saturating_sub(now()));
        let fault = match tls.check_own(now()) {
            Ok(()) => None,
            Err(TlsFailure::Expired) => {
                Some(format!("the certificate or its CA expired on {expiry}"))
            }
            Err(TlsFailure::SdkOnPeerPort) => {
                Some("it is an SDK's certificate, not a node's".into())
            }
            // Clients may trust another CA than the one that issued their certificates.
            Err(failure) if failure.is_about_the_ca_file() && port != "peer" => {
                let notice =
                    format!("the {port} port's certificate does not lead to its own CA file");
                config.notices.push(match failure {
                    TlsFailure::Version1UnknownCa => format!("{notice}: {failure}"),
                    _ => notice + "; clients need its CA in theirs",
                });
                None
            }
            Err(failure) => Some(failure.to_string()),
        };
        if let Some(cause) = fault {
            return Err(config.error_at(&format!("{section}.cert"), cause));
        }
        if left < EXPIRY_WARNING {
            let days = left / DAY;
            config
                .notices
                .push(format!("the {port} port's certificate expires on {expiry}, in {days} days"));
        }
    }
    Ok(())
}

/// Under one CA, only an extended key usage tells a client from a node, and FISCO writes none.
fn note_shared_ca(config: &mut Config) {
    let Config { settings, notices, origin, .. } = config;
    if !settings.nodes.allow.is_empty() {
        return;
    }
    let nodes = settings.p2p.tls.credentials();
    for (_, port, tls) in &endpoints(settings)[1..] {
        if tls.credentials().shares_a_ca_with(nodes) {
            let list = origin.spelling("p2p.allow_nodes");
            notices.push(format!(
                "the {port} port and the peer port share a CA, so a client's certificate may also \
                 join as a node; list the nodes' IDs in {list}, or give clients a CA of their own"
            ));
        }
    }
}

/// A complete list counts on every port. So one is reported only if it matches no port that it counts on.
fn note_unmatched_lists(config: &mut Config) {
    let ports = endpoints(&config.settings);
    let is_applied = |list| ports.iter().any(|(.., tls)| tls.credentials().applies(list));
    for (section, _, tls) in &ports {
        for list in tls.credentials().crls().iter().filter(|list| !is_applied(list)) {
            let issuer = list.issuer();
            let owner = ports.iter().find(|(.., tls)| tls.credentials().knows_signer_of(list));
            let notice = match owner {
                Some(_) if list.is_complete() => continue,
                Some((owner, ..)) => format!(
                    "the revocation list of {issuer} is for the CA of [{owner}], but only \
                     {section}.crl names it; set crl under [{owner}] too"
                ),
                None => format!(
                    "the revocation list of {issuer} matches no CA of this node, so it revokes \
                     nothing unless a member's chain has that CA; check {section}.crl"
                ),
            };
            config.notices.push(notice);
        }
    }
}

/// Settings that work, but may not do what was meant.
fn note_surprises(config: &mut Config) {
    let Config { settings, admin, notices, .. } = config;
    let tuning = &settings.tuning;
    for (key, size) in [
        ("p2p.resend_cache", tuning.resend_cache),
        ("limits.client_queue", tuning.client_queue),
        ("limits.total_client_queue", tuning.total_client_queue),
    ] {
        if size < tuning.max_message {
            notices.push(format!(
                "{key} is below limits.max_message: the largest messages will not fit"
            ));
        }
    }
    if settings.fisco.is_some_and(|dialect| dialect.private_topics) {
        let notice =
            "private topics cross FISCO links, where they are verified per node, not per client";
        notices.push(notice.into());
    }
    if let Some(address) = admin.filter(|&address| !is_loopback(address)) {
        notices.push(format!(
            "the admin port {address} shows peers and topics to anyone who can reach it"
        ));
    }
}
