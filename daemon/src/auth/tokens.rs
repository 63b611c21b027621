//! Tells from a token who a caller is.

use sha2::{Digest, Sha256};
use tropism_client::{Error, ErrorKind};

use super::caller::{AccessRole, Caller};

/// A token or the peers' secret. `Debug` leaves it out.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret")
    }
}

/// Keeps only the tokens' hashes. How long it takes to compare those tells nothing about the tokens.
pub(crate) struct Authenticator {
    tokens: Vec<KnownToken>,
    peer_secret: Option<[u8; 32]>,
    anonymous: AccessRole,
}

struct KnownToken {
    hash: [u8; 32],
    role: AccessRole,
}

fn hash(secret: &[u8]) -> [u8; 32] {
    Sha256::digest(secret).into()
}

impl Authenticator {
    pub(crate) fn new<'a>(
        tokens: impl Iterator<Item = (&'a Secret, AccessRole)>,
        peer_secret: Option<&Secret>,
        anonymous: AccessRole,
    ) -> Self {
        Self {
            tokens: tokens.map(|(token, role)| KnownToken { hash: hash(token.0.as_bytes()), role }).collect(),
            peer_secret: peer_secret.map(|secret| hash(secret.0.as_bytes())),
            anonymous,
        }
    }

    pub(crate) fn identify(&self, token: Option<&[u8]>) -> Result<Caller, Error> {
        let shown = token.map(hash);
        // A token that is listed under several roles gets the strongest.
        let role = self.tokens.iter().filter(|known| Some(known.hash) == shown).map(|known| known.role).max();
        let has_peer_secret = self.peer_secret.is_some() && self.peer_secret == shown;
        let has_token = role.is_some() || has_peer_secret;
        // A node with no tokens has none to get wrong, and some clients always send a password.
        if shown.is_some() && !has_token && !self.tokens.is_empty() {
            return Err(Error::new(ErrorKind::Unauthorized, "this node does not know that token or peer-secret"));
        }
        // Where everyone may do everything, a peer has nothing more to prove.
        let is_open_to_all = self.peer_secret.is_none() && self.anonymous == AccessRole::Admin;
        Ok(Caller {
            role: role.unwrap_or(AccessRole::None).max(self.anonymous),
            is_peer: has_peer_secret || is_open_to_all,
            has_token,
            is_cross_origin: false,
        })
    }
}
