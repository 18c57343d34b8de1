//! The former paths of the items that are now in `limpet-runtime` and `limpet-api`.

#[deprecated = "use the limpet-runtime crate"]
pub mod runtime {
    pub use limpet_runtime::{
        LoopHealth as Vitals, RateLimiter as Budget, SendEventError as Unsent, Update as News,
        retry_with_deadline as patiently, *,
    };
}

#[deprecated = "use the limpet-api crate, and kubernetes::check_health"]
pub mod server {
    pub use limpet_api::{Health, TOKEN_HEADER};

    pub use crate::kubernetes::check_health as check;
}
