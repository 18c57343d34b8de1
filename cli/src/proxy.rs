//! Makes `HTTPS_PROXY` and `NO_PROXY` mean to the plugin what they mean to kubectl.

use std::{env, net::IpAddr};

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use kube::Config;

const PROXY: [&str; 2] = ["HTTPS_PROXY", "https_proxy"];
const EXCEPTIONS: [&str; 2] = ["NO_PROXY", "no_proxy"];

fn variable(names: [&str; 2]) -> Option<String> {
    names.into_iter().filter_map(|name| env::var(name).ok()).find(|value| !value.is_empty())
}

/// kubectl passes over an entry that it cannot read, such as the empty one after a last comma, and kube fails on it.
///
/// # Safety
///
/// No other thread may be running.
#[allow(unsafe_code)]
pub unsafe fn drop_unreadable_exceptions() {
    let is_readable = |entry: &str| {
        let address = entry.split_once('/').map_or(entry, |(address, _)| address);
        address.parse::<IpAddr>().is_ok() || entry.parse::<Uri>().is_ok_and(|uri| uri.host().is_some())
    };
    for name in EXCEPTIONS {
        let Some(list) = env::var(name).ok().filter(|list| !list.is_empty()) else { continue };
        let entries: Vec<_> = list.split(',').map(str::trim).collect();
        let readable: Vec<_> = entries.iter().copied().filter(|entry| is_readable(entry)).collect();
        let tidied = if entries.contains(&"*") { "*".into() } else { readable.join(",") };
        if readable.len() != entries.len() {
            // SAFETY: the caller has no other thread.
            unsafe { env::set_var(name, tidied) };
        }
    }
}

/// Corrects a proxy that kube has taken from the environment. One that the kubeconfig names stands.
pub fn follow_kubectl(config: &mut Config) {
    let Some(proxy) = variable(PROXY).filter(|proxy| proxy.parse().ok() == config.proxy_url) else { return };
    config.proxy_url = choose(&config.cluster_url, &proxy, &variable(EXCEPTIONS).unwrap_or_default());
}

/// Unlike kube, kubectl takes a domain to cover its subdomains, spares loopback, and needs no scheme.
fn choose(cluster: &Uri, proxy: &str, exceptions: &str) -> Option<Uri> {
    let proxy = if proxy.contains("://") { proxy.into() } else { format!("http://{proxy}") };
    let matcher = Matcher::builder().all(proxy.as_str()).no(format!("{exceptions},localhost,127.0.0.0/8,::1")).build();
    matcher.intercept(cluster)?;
    proxy.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_used_where_kubectl_would_use_it() {
        for (cluster, exceptions, is_proxied) in [
            ("https://api.example.com", "", true),
            ("https://api.example.com", "example.org", true),
            ("https://api.example.com", "example.com", false),
            ("https://10.1.2.3:6443", "10.0.0.0/8", false),
            ("https://127.0.0.1:6443", "", false),
        ] {
            let proxy = choose(&cluster.parse().unwrap(), "proxy:3128", exceptions);
            assert_eq!(proxy, is_proxied.then(|| Uri::from_static("http://proxy:3128")), "{cluster} {exceptions}");
        }
    }
}
