//! Keeps a client with several nodes to one store.

use std::collections::HashMap;

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind};
use crate::rpc::Greeting;

/// Which store a client's nodes are to be: one cluster, or one node that stands alone.
#[derive(Default)]
pub(crate) struct StoreIdentity {
    /// How many URLs the client has.
    listed: usize,
    seen: Mutex<SeenNodes>,
}

#[derive(Default)]
struct SeenNodes {
    /// A node of that store, and how it last greeted.
    known: Option<KnownNode>,
    /// The nodes that have turned out to be of another cluster, each with that cluster.
    outsiders: HashMap<String, String>,
}

struct KnownNode {
    url: String,
    greeting: Greeting,
}

/// Nodes of the first release do not name their processes, so two of those that stand alone pass for one.
fn is_one_store(one: &Greeting, other: &Greeting) -> bool {
    match (&one.cluster, &other.cluster) {
        (Some(one), Some(other)) => one == other,
        (None, None) => one.instance == other.instance,
        // The node may have founded a cluster between its two greetings.
        _ => one.instance.is_some() && one.instance == other.instance,
    }
}

fn mismatch(kind: ErrorKind, [one, other]: [(&str, &Greeting); 2]) -> Error {
    let describe = |(url, greeting): (&str, &Greeting)| match &greeting.cluster {
        Some(cluster) => format!("{url} is in cluster {cluster}"),
        None => format!("{url} stands alone"),
    };
    Error::new(kind, format!("the servers are not one cluster: {}, and {}", describe(one), describe(other)))
}

impl StoreIdentity {
    pub(crate) fn new(listed: usize) -> Self {
        Self { listed, seen: Mutex::default() }
    }

    /// Takes the greetings of the nodes that answered at the start, and refuses them unless they are one store.
    pub(crate) fn adopt(&self, greeted: &[(&str, Greeting)]) -> Result<(), Error> {
        let Some((url, first)) = greeted.first() else { return Ok(()) };
        if let Some((other_url, other)) = greeted.iter().find(|(_, other)| !is_one_store(first, other)) {
            return Err(mismatch(ErrorKind::Invalid, [(url, first), (other_url, other)]));
        }
        self.check(url, first)
    }

    /// Refuses a node that is not of the store, as one that is unavailable, so that a call goes to the others.
    pub(crate) fn check(&self, url: &str, greeting: &Greeting) -> Result<(), Error> {
        // A client with one URL takes whatever store is there.
        if self.listed < 2 {
            return Ok(());
        }
        let SeenNodes { known, outsiders } = &mut *self.seen.lock();
        if let Some(known) = known {
            let is_same = is_one_store(&known.greeting, greeting);
            let was_cluster = known.greeting.cluster.is_some();
            if was_cluster && is_same {
                outsiders.remove(url);
                return Ok(());
            }
            // A node that stood alone may have restarted, or have become a cluster.
            let may_have_changed = !was_cluster && (known.url == url || greeting.cluster.is_some());
            if !is_same && !may_have_changed {
                if let Some(cluster) = &greeting.cluster {
                    outsiders.insert(url.to_owned(), cluster.clone());
                }
                // After a recovery, all the nodes are one new cluster.
                let agreeing = outsiders.values().filter(|cluster| greeting.cluster.as_ref() == Some(cluster)).count();
                if agreeing < self.listed {
                    return Err(mismatch(ErrorKind::Unavailable, [(&known.url, &known.greeting), (url, greeting)]));
                }
                outsiders.clear();
            }
        }
        *known = Some(KnownNode { url: url.to_owned(), greeting: greeting.clone() });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn greeting(cluster: Option<&str>, instance: &str) -> Greeting {
        Greeting { cluster: cluster.map(str::to_owned), instance: Some(instance.into()), ..Greeting::default() }
    }

    #[test]
    fn a_node_that_leaves_the_cluster_is_passed_over_until_all_are_one_cluster_again() {
        let identity = StoreIdentity::new(2);
        identity.adopt(&[("a", greeting(Some("old"), "1")), ("b", greeting(Some("old"), "2"))]).unwrap();
        assert!(identity.check("a", &greeting(None, "3")).is_err());
        assert!(identity.check("a", &greeting(Some("new"), "3")).is_err());
        assert!(identity.check("b", &greeting(Some("old"), "2")).is_ok());
        assert!(identity.check("b", &greeting(Some("new"), "4")).is_ok());
        assert!(identity.check("a", &greeting(Some("new"), "3")).is_ok());
    }

    #[test]
    fn two_addresses_of_one_lone_node_are_one_store_and_two_lone_nodes_are_not() {
        let adopt = |second| StoreIdentity::new(2).adopt(&[("a", greeting(None, "1")), ("b", greeting(None, second))]);
        assert!(adopt("1").is_ok());
        assert_eq!(
            adopt("2").unwrap_err().to_string(),
            "the servers are not one cluster: a stands alone, and b stands alone"
        );
    }
}
