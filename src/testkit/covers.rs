//! Comparing JSON that may grow.

use serde_json::Value;

/// Whether `today` has all that `released` has. Objects may gain fields, and `"*"` is any value.
pub fn covers(today: &Value, released: &Value) -> bool {
    match (today, released) {
        (Value::Object(today), Value::Object(released)) => {
            released.iter().all(|(name, old)| today.get(name).is_some_and(|new| covers(new, old)))
        }
        (Value::Array(today), Value::Array(released)) => {
            today.len() == released.len()
                && today.iter().zip(released).all(|(new, old)| covers(new, old))
        }
        _ => released == "*" || today == released,
    }
}
