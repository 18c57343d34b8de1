//! Makes the plugin interpret `HTTPS_PROXY` and `NO_PROXY` the way kubectl does.

use std::{env, net::IpAddr};

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use kube::Config;

const PROXY_VARIABLES: [&str; 2] = ["HTTPS_PROXY", "https_proxy"];
const NO_PROXY_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];

/// Returns the value of the first of the environment variables that is set and not empty.
fn first_nonempty_variable(names: [&str; 2]) -> Option<String> {
    names.into_iter().filter_map(|name| env::var(name).ok()).find(|value| !value.is_empty())
}

/// Removes the entries of `NO_PROXY` that cannot be parsed, such as the empty one after a trailing comma. kubectl
/// ignores such an entry, but kube fails on it.
///
/// # Safety
///
/// No other thread may be running.
#[allow(unsafe_code)]
pub unsafe fn remove_invalid_no_proxy_entries() {
    let is_valid = |entry: &str| {
        let address = entry.split_once('/').map_or(entry, |(address, _)| address);
        address.parse::<IpAddr>().is_ok() || entry.parse::<Uri>().is_ok_and(|uri| uri.host().is_some())
    };
    for name in NO_PROXY_VARIABLES {
        let Some(list) = env::var(name).ok().filter(|list| !list.is_empty()) else { continue };
        let entries: Vec<_> = list.split(',').map(str::trim).collect();
        let valid: Vec<_> = entries.iter().copied().filter(|entry| is_valid(entry)).collect();
        if valid.len() != entries.len() {
            let cleaned = if entries.contains(&"*") { "*".into() } else { valid.join(",") };
            // SAFETY: the caller has no other thread.
            unsafe { env::set_var(name, cleaned) };
        }
    }
}

/// Applies kubectl's rules to a proxy that kube took from the environment. A proxy set in the kubeconfig is left alone.
pub fn apply_kubectl_rules(config: &mut Config) {
    let Some(proxy) = first_nonempty_variable(PROXY_VARIABLES) else { return };
    let is_from_environment = proxy.parse::<Uri>().ok() == config.proxy_url;
    if is_from_environment {
        let no_proxy = first_nonempty_variable(NO_PROXY_VARIABLES).unwrap_or_default();
        config.proxy_url = proxy_for(&config.cluster_url, &proxy, &no_proxy);
    }
}

/// Returns the proxy that kubectl would use for the cluster, if any. Unlike kube, kubectl matches the subdomains of a
/// `NO_PROXY` domain, never proxies loopback addresses, and accepts a proxy without a scheme.
fn proxy_for(cluster: &Uri, proxy: &str, no_proxy: &str) -> Option<Uri> {
    let proxy = if proxy.contains("://") { proxy.into() } else { format!("http://{proxy}") };
    let matcher = Matcher::builder().all(proxy.as_str()).no(format!("{no_proxy},localhost,127.0.0.0/8,::1")).build();
    matcher.intercept(cluster)?;
    proxy.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_used_where_kubectl_would_use_it() {
        for (cluster, no_proxy, is_proxied) in [
            ("https://api.example.com", "", true),
            ("https://api.example.com", "example.org", true),
            ("https://api.example.com", "example.com", false),
            ("https://10.1.2.3:6443", "10.0.0.0/8", false),
            ("https://127.0.0.1:6443", "", false),
        ] {
            let proxy = proxy_for(&cluster.parse().unwrap(), "proxy:3128", no_proxy);
            assert_eq!(proxy, is_proxied.then(|| Uri::from_static("http://proxy:3128")), "{cluster} {no_proxy}");
        }
    }
}
