//! Who a caller is, and what it may do.

use tropism_client::{Error, ErrorKind};

/// Each role may do all that the earlier ones may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AccessRole {
    None,
    Read,
    Write,
    Admin,
}

#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(super) role: AccessRole,
    /// Whether it may act as another node of the cluster.
    pub(super) is_peer: bool,
    pub has_token: bool,
    /// Whether a web page of another origin made the request. The browser may have added its user's token.
    pub is_cross_origin: bool,
}

impl Caller {
    /// The program that has opened the store.
    pub(crate) const OWNER: Self =
        Self { role: AccessRole::Admin, is_peer: false, has_token: true, is_cross_origin: false };

    pub(crate) fn require(self, role: AccessRole) -> Result<(), Error> {
        if self.is_cross_origin && role > AccessRole::Read {
            return Err(Error::new(ErrorKind::Forbidden, "a web page of another origin cannot change this store"));
        }
        if self.role < role {
            let name = format!("{role:?}").to_lowercase();
            return Err(self.denial(format!("this takes a token with the {name} role")));
        }
        Ok(())
    }

    pub(crate) fn require_peer(self) -> Result<(), Error> {
        if !self.is_peer || self.is_cross_origin {
            return Err(self.denial("this takes the cluster's peer-secret, which must be set on every node".into()));
        }
        Ok(())
    }

    /// A caller that has shown no token is asked for one, and one that has is told that it is not enough.
    fn denial(self, reason: String) -> Error {
        Error::new(if self.has_token { ErrorKind::Forbidden } else { ErrorKind::Unauthorized }, reason)
    }
}
