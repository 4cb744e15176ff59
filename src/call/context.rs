//! The old name of a boundary.

pub(crate) fn leave_layers() -> impl Sized {
    super::Boundary::Base.enter()
}
