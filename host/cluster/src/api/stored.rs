//! Replies that can only be the API server's, unlike the `200 OK` of a gateway's login page.

use serde::Deserialize;
use serde_json::Value;

/// An object as the server has stored it.
#[derive(Deserialize)]
#[serde(try_from = "Value")]
pub struct Stored(pub Value);

impl TryFrom<Value> for Stored {
    type Error = &'static str;

    fn try_from(object: Value) -> Result<Self, Self::Error> {
        if object["metadata"].is_object() {
            Ok(Self(object))
        } else {
            Err("it has no metadata")
        }
    }
}
