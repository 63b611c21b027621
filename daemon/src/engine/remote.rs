//! Outgoing HTTP, for `SERVICE`, `LOAD` and JSON-LD contexts.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use tropism_query::{Fetched, Remote, RemoteRequest};
use ureq::http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use url::Url;

const MAX_REDIRECTS: usize = 5;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a request with no deadline of its own. A `LOAD` holds up other writers while it waits.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3600);

/// Reaches the hosts on a list, and no others. It follows redirects itself, so that each one is checked.
pub(crate) struct AllowedHosts {
    /// Each is `name` for any port, or `name:port`.
    hosts: Vec<String>,
    agent: OnceLock<ureq::Agent>,
}

impl AllowedHosts {
    pub(crate) fn new(hosts: Vec<String>) -> Self {
        Self { hosts, agent: OnceLock::new() }
    }

    fn check(&self, url: &Url) -> Result<(), String> {
        let ("http" | "https", Some(host), Some(port)) = (url.scheme(), url.host_str(), url.port_or_known_default())
        else {
            return Err("only http and https addresses can be fetched".into());
        };
        let authority = format!("{host}:{port}");
        if !self.hosts.iter().any(|allowed| allowed == host || *allowed == authority) {
            return Err(format!("the host {authority} is not on the node's allow-hosts list"));
        }
        Ok(())
    }

    fn agent(&self) -> &ureq::Agent {
        self.agent.get_or_init(|| {
            // A proxy or a redirect that the agent followed by itself could reach a host that is not on the list.
            let config = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
            config
                .timeout_connect(Some(CONNECT_TIMEOUT))
                .user_agent(concat!("Tropism/", env!("CARGO_PKG_VERSION")))
                .build()
                .into()
        })
    }
}

impl Remote for AllowedHosts {
    fn fetch(&self, request: &RemoteRequest<'_>) -> Result<Fetched, String> {
        let started = Instant::now();
        let mut query = request.query;
        let mut url = Url::parse(request.url).map_err(|error| error.to_string())?;
        for _ in 0..=MAX_REDIRECTS {
            self.check(&url)?;
            // All redirects share one deadline.
            let left = Some(request.timeout.unwrap_or(DEFAULT_TIMEOUT).saturating_sub(started.elapsed()));
            let response = match query {
                Some(query) => {
                    let post = self.agent().post(url.as_str()).header(ACCEPT, request.accept);
                    post.config().timeout_global(left).build().send_form([("query", query)])
                }
                None => {
                    let get = self.agent().get(url.as_str()).header(ACCEPT, request.accept);
                    get.config().timeout_global(left).build().call()
                }
            }
            .map_err(|error| error.to_string())?;
            let header = |name| response.headers().get(name).and_then(|value| value.to_str().ok());
            match (response.status(), header(LOCATION)) {
                (status, Some(location)) if status.is_redirection() => {
                    url = url.join(location).map_err(|error| format!("it redirects to {location:?}: {error}"))?;
                    // A 303 points at the result itself, which is fetched with GET.
                    if status == ureq::http::StatusCode::SEE_OTHER {
                        query = None;
                    }
                }
                (status, _) if status.is_success() => {
                    let media_type = header(CONTENT_TYPE).unwrap_or_default().to_owned();
                    return Ok(Fetched {
                        url: url.into(),
                        media_type,
                        body: Box::new(response.into_body().into_reader()),
                    });
                }
                (status, _) => return Err(format!("it answered {status}")),
            }
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    }
}
