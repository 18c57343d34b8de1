//! Reads the key with which the callers of a Trigger's webhook sign.

use k8s_openapi::api::core::v1::Secret;
use kube::Client;
use limpet_crds::{SecretRef, Trigger, labels::is_object_name};

use super::api;

/// Why a webhook's key cannot be read. All but [`Self::Unavailable`] are for the Trigger's author to fix.
#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("{0:?} is not the name of a Secret")]
    InvalidName(String),
    #[error("there is no Secret named {0}")]
    NotFound(String),
    #[error("a Role of this namespace must let the operator get the Secret {secret}: {message}")]
    Forbidden { secret: String, message: String },
    #[error("the Secret {secret} has no value under the key {key:?}")]
    NoValue { secret: String, key: String },
    #[error(transparent)]
    Unavailable(kube::Error),
}

/// Returns where the key of a Trigger's webhook is, or `None` if the Trigger has no webhook.
pub fn secret_of(trigger: &Trigger) -> Option<&SecretRef> {
    Some(&trigger.spec.event.as_ref()?.webhook.as_ref()?.secret_ref)
}

/// Reads a key from a Secret in the Trigger's namespace.
pub async fn read(
    client: &Client,
    trigger: &Trigger,
    SecretRef { name, key }: &SecretRef,
) -> Result<Vec<u8>, KeyError> {
    if !is_object_name(name) {
        return Err(KeyError::InvalidName(name.clone()));
    }
    let secret = match api::get(&api::in_namespace_of::<Secret>(client, &trigger.metadata), name).await {
        Ok(Some(secret)) => secret,
        Ok(None) => return Err(KeyError::NotFound(name.clone())),
        Err(error) if api::status_code(&error) == Some(403) => {
            return Err(KeyError::Forbidden { secret: name.clone(), message: api::describe(&error) });
        }
        Err(error) => return Err(KeyError::Unavailable(error)),
    };
    match secret.data.unwrap_or_default().remove(key) {
        Some(value) if !value.0.is_empty() => Ok(value.0),
        _ => Err(KeyError::NoValue { secret: name.clone(), key: key.clone() }),
    }
}
