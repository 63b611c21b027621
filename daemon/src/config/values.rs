//! Reads the values of settings. Each error says what would be right.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use tracing::Level;

use crate::auth::caller::AccessRole;
use crate::auth::tokens::Secret;

/// A shorter secret could be guessed.
const MIN_SECRET_BYTES: usize = 16;

/// The items of a list with commas between them.
fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}

pub(crate) fn address(text: &str) -> Result<SocketAddr, String> {
    text.to_socket_addrs()
        .ok()
        .and_then(|mut found| found.next())
        .ok_or("a host and a port, such as 127.0.0.1:7171".into())
}

pub(crate) fn node_url(text: &str) -> Result<Option<String>, String> {
    match tropism_client::rpc::parse_url(text) {
        _ if text.is_empty() => Ok(None),
        Ok(_) => Ok(Some(text.trim_end_matches('/').to_owned())),
        Err(_) => Err("a URL such as http://10.0.0.1:7171, with no password in it".into()),
    }
}

pub(crate) fn number(text: &str, range: RangeInclusive<u64>) -> Result<u64, String> {
    text.parse()
        .ok()
        .filter(|number| range.contains(number))
        .ok_or_else(|| format!("a number from {} to {}", range.start(), range.end()))
}

pub(crate) fn count(text: &str, range: RangeInclusive<u64>) -> Result<usize, String> {
    number(text, range).map(|number| number as usize)
}

pub(crate) fn size(text: &str, min: u64) -> Result<u64, String> {
    match text.parse::<bytesize::ByteSize>() {
        Ok(size) if size.0 >= min => Ok(size.0),
        Ok(_) => Err(format!("at least {}", bytesize::ByteSize(min))),
        Err(_) => Err("a size such as 512MiB or 2GiB".into()),
    }
}

pub(crate) fn size_within(text: &str, range: RangeInclusive<u64>) -> Result<usize, String> {
    let size = size(text, *range.start())?;
    if size > *range.end() {
        return Err(format!("at most {}", bytesize::ByteSize(*range.end())));
    }
    Ok(size as usize)
}

pub(crate) fn time(text: &str) -> Result<Duration, String> {
    timeout(text).ok().flatten().ok_or("a time such as 30s or 5min".into())
}

pub(crate) fn timeout(text: &str) -> Result<Option<Duration>, String> {
    match humantime::parse_duration(text) {
        _ if text == "none" => Ok(None),
        Ok(duration) if !duration.is_zero() => Ok(Some(duration)),
        _ => Err("a time such as 30s or 5min, or none".into()),
    }
}

pub(crate) fn delay(text: &str) -> Result<Option<Duration>, String> {
    match humantime::parse_duration(text) {
        _ if text == "never" => Ok(None),
        Ok(duration) if duration >= Duration::from_secs(1) => Ok(Some(duration)),
        _ => Err("a time of a second or more, such as 10m, or never".into()),
    }
}

pub(crate) fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "1" => Ok(true),
        "off" | "false" | "0" => Ok(false),
        _ => Err("on or off".into()),
    }
}

pub(crate) fn hosts(text: &str) -> Result<Vec<String>, String> {
    let hosts: Vec<String> = items(text).map(str::to_ascii_lowercase).collect();
    let is_host = |host: &String| !host.contains(['/', '@', '*']) && url::Url::parse(&format!("http://{host}")).is_ok();
    if hosts.iter().all(is_host) {
        Ok(hosts)
    } else {
        Err("hosts with commas between them, each as name or name:port".into())
    }
}

pub(crate) fn path(text: &str) -> Result<Option<PathBuf>, String> {
    Ok((!text.is_empty()).then(|| text.into()))
}

pub(crate) fn secrets(text: &str) -> Result<Vec<Secret>, String> {
    let is_fit = |secret: &str| secret.len() >= MIN_SECRET_BYTES && secret.bytes().all(|byte| byte.is_ascii_graphic());
    let secrets: Option<_> = items(text).map(|secret| is_fit(secret).then(|| Secret(secret.to_owned()))).collect();
    secrets.ok_or_else(|| {
        format!(
            "{MIN_SECRET_BYTES} or more ASCII characters, with no space or comma; `openssl rand -hex 24` makes some"
        )
    })
}

pub(crate) fn secret(text: &str) -> Result<Option<Secret>, String> {
    // A comma would make it a list, so it is turned into a character that no secret may have.
    secrets(&text.replace(',', "\u{7f}")).map(|mut secrets| secrets.pop())
}

pub(crate) fn origins(text: &str) -> Result<Vec<String>, String> {
    let origin = |text: &str| match url::Url::parse(text) {
        // An origin is kept as a browser would send it.
        Ok(url) if url.origin().is_tuple() && url.path() == "/" && !text.contains('*') => {
            Some(url.origin().ascii_serialization())
        }
        _ => (text == "*").then(|| text.to_owned()),
    };
    items(text).map(origin).collect::<Option<_>>().ok_or("origins such as https://example.org, or *".into())
}

/// `auto` gives `None`, which leaves the role to depend on whether there are tokens.
pub(crate) fn role(text: &str) -> Result<Option<AccessRole>, String> {
    let roles = [
        ("auto", None),
        ("none", Some(AccessRole::None)),
        ("read", Some(AccessRole::Read)),
        ("write", Some(AccessRole::Write)),
        ("admin", Some(AccessRole::Admin)),
    ];
    choice(text, &roles)
}

pub(crate) fn log_level(text: &str) -> Result<Level, String> {
    choice(text, &[("error", Level::ERROR), ("warn", Level::WARN), ("info", Level::INFO), ("debug", Level::DEBUG)])
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LogFormat {
    #[default]
    Text,
    Json,
}

pub(crate) fn log_format(text: &str) -> Result<LogFormat, String> {
    choice(text, &[("text", LogFormat::Text), ("json", LogFormat::Json)])
}

fn choice<T: Copy>(text: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, value)| *value);
    found.ok_or_else(|| format!("one of {}", Vec::from_iter(choices.iter().map(|(name, _)| *name)).join(", ")))
}
