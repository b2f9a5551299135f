//! The operations of ABI 1 and their JSON, frozen.

use std::collections::VecDeque;
use std::io::Read;
use std::sync::Mutex;

use serde_json::{Value, json};

/// The store keeps one partition, for one reader.
static STORED: Mutex<VecDeque<u8>> = Mutex::new(VecDeque::new());

pub fn serve(operation: &str, request: Value, input: &[u8], output: &mut [u8]) -> Result<Value, Value> {
    let body = &request["body"];
    match operation {
        "describe" => Ok(json!({"version": "1.0.0", "plugins": [{"name": "frozen", "kind": "step"}, {"name": "frozen", "kind": "allocator"}, {"name": "frozen", "kind": "shuffle"}]})),
        "step.prepare" | "step.finish" => Ok(json!({"pod": body["pod"]})),
        "step.apply" => {
            let mut pod = body["pod"].clone();
            pod["pod"]["metadata"]["labels"]["frozen"] = body["job"]["role"].clone();
            Ok(json!({"pod": pod, "extras": {"conf": {"spark.frozen.app": body["job"]["appId"]}}}))
        }
        "configure" => Ok(json!({})),
"open" | "shuffle.createWriter" | "shuffle.openReader" => Ok(json!(7)),
"close" | "shuffle.isReliable" => Ok(json!(true)),
"allocator.decide" => {
let live = body["pods"].as_array().into_iter().flatten().filter(|pod| pod["phase"] != "leaving" && pod["phase"] != "ended");
let missing = live.count() as u64..body["profiles"]["0"]["target"].as_u64().unwrap_or(0);
Ok(json!({"create": missing.map(|_| json!({"profile": 0})).collect::<Value>()}))
}
"shuffle.register" => Ok(json!(format!("ticket {}", body["id"]))),
"writer.write" => {
STORED.lock().unwrap().extend(input);
Ok(Value::Null)
}
"writer.commit" => Ok(json!([STORED.lock().unwrap().len()])),
"reader.read" => Ok(json!(STORED.lock().unwrap().read(output).unwrap())),
"shuffle.remove" => Ok(Value::Null),
_ => Err(json!({"message": format!("does not know the operation {operation}")})),
    }
}
