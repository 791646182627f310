//! Names that live on only for programs written against an earlier version. The product never
//! uses them: it only re-exports each one at the path where it was released.

// An enum's variants cannot be imported through a type alias.
pub use crate::classify::Disposition as Verdict;
