//! Who a caller is, and what it may do.

use sha2::{Digest, Sha256};
use tropism_client::{Error, ErrorKind};

use crate::Config;

/// Each role may do all that the earlier ones may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    None,
    Read,
    Write,
    Admin,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    role: Role,
    is_peer: bool,
    pub has_token: bool,
    /// Whether a web page of another origin made the request. The browser may have added its user's token.
    pub is_foreign: bool,
}

/// The tokens' hashes. How long it takes to compare those tells nothing about the tokens.
pub(crate) struct Keys {
    tokens: Vec<([u8; 32], Role)>,
    peer: Option<[u8; 32]>,
    anonymous: Role,
}

fn digest(secret: &[u8]) -> [u8; 32] {
    Sha256::digest(secret).into()
}

impl Keys {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            tokens: config.tokens().map(|(token, role)| (digest(token.0.as_bytes()), role)).collect(),
            peer: config.peer_secret.as_ref().map(|secret| digest(secret.0.as_bytes())),
            anonymous: config.anonymous_role(),
        }
    }

    pub(crate) fn identify(&self, token: Option<&[u8]>) -> Result<Caller, Error> {
        let shown = token.map(digest);
        let role = self.tokens.iter().filter(|(known, _)| Some(*known) == shown).map(|(_, role)| *role).max();
        let has_secret = self.peer.is_some() && self.peer == shown;
        let has_token = role.is_some() || has_secret;
        // A node with no tokens has none to get wrong, and some clients always send a password.
        if shown.is_some() && !has_token && !self.tokens.is_empty() {
            return Err(Error::new(ErrorKind::Unauthorized, "this node does not know that token or peer-secret"));
        }
        let is_peer = has_secret || self.peer.is_none() && self.anonymous == Role::Admin;
        Ok(Caller { role: role.unwrap_or(Role::None).max(self.anonymous), is_peer, has_token, is_foreign: false })
    }
}

impl Caller {
    /// The program that has opened the store.
    pub(crate) const OWNER: Self = Self { role: Role::Admin, is_peer: false, has_token: true, is_foreign: false };

    fn refusal(self, reason: String) -> Error {
        Error::new(if self.has_token { ErrorKind::Forbidden } else { ErrorKind::Unauthorized }, reason)
    }

    pub(crate) fn needs(self, role: Role) -> Result<(), Error> {
        if self.is_foreign && role > Role::Read {
            return Err(Error::new(ErrorKind::Forbidden, "a web page of another origin cannot change this store"));
        } else if self.role < role {
            return Err(
                self.refusal(format!("this takes a token with the {} role", format!("{role:?}").to_lowercase()))
            );
        }
        Ok(())
    }

    pub(crate) fn needs_to_be_peer(self) -> Result<(), Error> {
        match self.is_peer && !self.is_foreign {
            true => Ok(()),
            false => Err(self.refusal("this takes the cluster's peer-secret, which must be set on every node".into())),
        }
    }
}
