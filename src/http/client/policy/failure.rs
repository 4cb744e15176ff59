//! The error that goes up through the policy's layers, and which of them count it.

use crate::{Fault, util::setting::Picks};

/// Why an attempt did not succeed. The response or reqwest's error stays with the call.
pub(super) struct Failure {
    pub(super) cause: Cause,
    pub(super) blame: Blame,
}

/// What a failure may say about the host. By default it says nothing.
#[derive(Default)]
pub(super) struct Blame {
    /// Whether the breaker counts it.
    pub(super) may_be_outage: bool,
    /// Whether the adaptive limit counts it. Stray errors and broken routes fail quickly, and fewer
    /// requests at once would not help with them, so only slow failures do.
    pub(super) may_be_overload: bool,
}

impl Blame {
    /// Both layers count the attempt as its verdict says, which for `Answered` is a success.
    pub(super) const BY_VERDICT: Self = Self { may_be_outage: true, may_be_overload: true };
}

pub(super) enum Cause {
    /// A response or an error came back.
    Outcome,
    /// One of the policy's layers ended the attempt.
    Fault(Fault),
}

impl From<Cause> for Failure {
    fn from(cause: Cause) -> Self {
        Self { cause, blame: Blame::default() }
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        Cause::Fault(fault).into()
    }
}

/// The breaker's `when`.
pub(super) struct OutageSigns;

impl Picks<Failure> for OutageSigns {
    fn picks(&self, _: &Failure) -> Option<bool> {
        None
    }

    fn ignores(&self, failure: &Failure) -> bool {
        !failure.blame.may_be_outage
    }
}

/// The adaptive limit's `when`.
pub(super) struct OverloadSigns;

impl Picks<Failure> for OverloadSigns {
    fn picks(&self, _: &Failure) -> Option<bool> {
        None
    }

    fn ignores(&self, failure: &Failure) -> bool {
        !failure.blame.may_be_overload
    }
}
