//! Why a request was let in, kept so that a long one can be ended when that no longer holds.

use std::{
    net::IpAddr,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use http::{Method, Uri};
use tallygate_model::{
    credential::{Identifier, Proof},
    path::NormalPath,
};

use crate::{
    Tenant,
    policy::{Member, Policy},
    refusal::Refusal,
    server::Client,
};

pub(crate) struct Pass {
    pub(crate) tenant: Arc<Tenant>,
    pub(crate) client: Rc<Client>,
    pub(crate) address: IpAddr,
    /// The user as they were at the login, and the position of their credential.
    pub(crate) login: (Arc<Member>, usize),
    /// Absent at a route where `allow` rules do not apply.
    pub(crate) request: Option<(Method, Uri)>,
    pub(crate) revoked: bool,
    pub(crate) waker: Option<Waker>,
}

impl Pass {
    /// Whether `policy` would let the same request in. A change that leaves it admitted, such as a second
    /// credential, ends nothing.
    pub(crate) fn check(&self, policy: &Policy) -> Result<(), Refusal> {
        let (then, index) = &self.login;
        let proof = &then.user.credentials[*index].proof;
        let member = policy.by_name.get(&then.name).ok_or(Refusal::InvalidCredentials)?;
        member.find_credential(|_, own| own == proof).ok_or(Refusal::InvalidCredentials)?;
        if let Proof::Identifier(identifier) = proof
            && !matches!(identifier, Identifier::Token(_) | Identifier::JwtSubject(_))
            && self.client.certificate.get().is_none_or(|certificate| certificate.identifiers(&policy.rules).is_empty())
        {
            return Err(Refusal::InvalidCredentials);
        }
        let path = self.request.as_ref().and_then(|(method, uri)| Some((method, NormalPath::parse(uri.path()).ok()?)));
        member.authorise(&policy.rules, self.address, path.as_ref().map(|(method, path)| (*method, path)))
    }

    pub(crate) fn review(&mut self) {
        self.revoked |= self.tenant.policy.load().as_ref().is_none_or(|policy| self.check(policy).is_err());
        if let Some(waker) = self.waker.take_if(|_| self.revoked) {
            waker.wake();
        }
    }

    pub(crate) fn poll_revoked(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.revoked {
            return Poll::Ready(());
        }
        if !self.waker.as_ref().is_some_and(|waker| waker.will_wake(cx.waker())) {
            self.waker = Some(cx.waker().clone());
        }
        Poll::Pending
    }
}
