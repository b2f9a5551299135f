//! The operations of ABI 1 and their JSON, frozen.

use serde_json::{Value, json};

pub fn serve(operation: &str, request: Value, _input: &[u8], _output: &mut [u8]) -> Result<Value, Value> {
    let body = &request["body"];
    match operation {
        "describe" => Ok(json!({"version": "1.0.0", "plugins": [{"name": "frozen", "kind": "step"}]})),
        "step.prepare" | "step.finish" => Ok(json!({"pod": body["pod"]})),
        "step.apply" => {
            let mut pod = body["pod"].clone();
            pod["pod"]["metadata"]["labels"]["frozen"] = body["job"]["role"].clone();
            Ok(json!({"pod": pod, "extras": {"conf": {"spark.frozen.app": body["job"]["appId"]}}}))
        }
        _ => Err(json!({"message": format!("does not know the operation {operation}")})),
    }
}
