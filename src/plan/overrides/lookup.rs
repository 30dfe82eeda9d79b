//! How a service's containers look names up: `dns`, `dns_search` and `extra_hosts`.

use std::net::IpAddr;

use anyhow::Result;

use super::field::{Field, add_once};
use crate::plan::compose::Service;

pub fn merge(service: &mut Service, key: &str, field: &Field<'_>) -> Result<()> {
    match key {
        "dns" => field.one_or_more(|item| {
            item.parse::<IpAddr>("an IP address").map(|server| add_once(&mut service.dns, server.to_string()))
        }),
        "dns_search" => field.one_or_more(|item| {
            host_name(&item.text()?, &item).map(|domain| add_once(&mut service.dns_search, domain))
        }),
        _ if field.is_mapping() => {
            field.entries(|host, field| add_host(service, host, &field.text()?, &field))
        }
        _ => field.items(|item| match item.text()?.split_once([':', '=']) {
            Some((host, address)) => add_host(service, host, address, &item),
            None => Err(item.fault("expected HOST:ADDRESS")),
        }),
    }
}

fn host_name(text: &str, field: &Field<'_>) -> Result<String> {
    let name = text.trim();
    if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c)) {
        return Err(field.fault(format!("{text:?} is not a host name")));
    }
    Ok(name.to_owned())
}

fn add_host(service: &mut Service, host: &str, address: &str, field: &Field<'_>) -> Result<()> {
    let (host, address) = (host_name(host, field)?, address.trim().trim_matches(['[', ']']));
    let is_worker = host.strip_prefix("worker").is_some_and(|number| number.parse::<u32>().is_ok());
    if is_worker || matches!(host.as_str(), "master" | "compss-workers") {
        return Err(field.fault(format!("the run's own containers are called {host}; use another name")));
    }
    if address != "host-gateway" && address.parse::<IpAddr>().is_err() {
        return Err(field.fault(format!("expected an IP address or host-gateway, not {address:?}")));
    }
    service.extra_hosts.retain(|earlier| !earlier.starts_with(&format!("{host}:")));
    service.extra_hosts.push(format!("{host}:{address}"));
    Ok(())
}
