//! Finds out what kind of mistake a TOML file has, so that the error can say how to correct it.
//!
//! The `toml` crate gives an error's position, but its cause only as prose. So a file that it has
//! refused is deserialized once more, with an error type that keeps the cause as data. Both passes
//! visit the keys in the same order, and so stop at the same mistake.

use std::fmt;

use serde::de::value::{MapDeserializer, SeqDeserializer, StringDeserializer};
use serde::de::{self, DeserializeOwned, Deserializer, IntoDeserializer, Visitor};
use toml::Value;

const WRITE_SETTING: &str = "write each setting as name = \"value\"";
const WRITE_NUMBER: &str = "write a number, with no quotes";
const WRITE_BOOLEAN: &str = "write true or false, with no quotes";
const WRITE_LIST: &str = "head each such group with double brackets, as in [[disks]]";

/// The kind of mistake in a TOML file.
#[derive(Debug)]
pub enum Mistake {
    /// A table has `key`, which is not among the `known` keys of its type.
    UnknownKey {
        key: String,
        known: &'static [&'static str],
    },
    /// The syntax or a value's type is wrong, and `advice` says what to write.
    WrongForm { advice: &'static str },
    /// There is nothing to add to the `toml` crate's own message.
    Other,
}

/// Classifies the first mistake that keeps `text` from being read as a `T`.
pub fn find_mistake<T: DeserializeOwned>(text: &str) -> Mistake {
    let Ok(table) = text.parse::<toml::Table>() else {
        return Mistake::WrongForm {
            advice: WRITE_SETTING,
        };
    };
    let outcome = T::deserialize(Checked(Value::Table(table)));
    outcome.err().unwrap_or(Mistake::Other)
}

impl de::Error for Mistake {
    fn custom<T: fmt::Display>(_message: T) -> Self {
        Self::Other
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::UnknownKey {
            key: key.to_owned(),
            known,
        }
    }
}

impl fmt::Display for Mistake {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl std::error::Error for Mistake {}

/// A TOML value as a deserializer whose errors are [`Mistake`]s.
struct Checked(Value);

impl IntoDeserializer<'_, Mistake> for Checked {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// Implements methods of `Deserializer` that give `$advice` unless the value matches `$expected`.
macro_rules! expect_type {
    ($expected:pat, $advice:expr, $($method:ident)+) => {
        $(fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
            if !matches!(self.0, $expected) {
                return Err(Mistake::WrongForm { advice: $advice });
            }
            self.deserialize_any(visitor)
        })+
    };
}

impl<'de> Deserializer<'de> for Checked {
    type Error = Mistake;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        match self.0 {
            Value::String(text) => visitor.visit_string(text),
            Value::Integer(number) => visitor.visit_i64(number),
            Value::Float(number) => visitor.visit_f64(number),
            Value::Boolean(value) => visitor.visit_bool(value),
            Value::Datetime(_) => Err(Mistake::Other),
            Value::Array(values) => {
                visitor.visit_seq(SeqDeserializer::new(values.into_iter().map(Self)))
            }
            Value::Table(table) => {
                let entries = table.into_iter().map(|(key, value)| (key, Self(value)));
                visitor.visit_map(MapDeserializer::new(entries))
            }
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Mistake> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        _variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Mistake> {
        match self.0 {
            Value::String(variant) => visitor.visit_enum(StringDeserializer::new(variant)),
            _ => Err(Mistake::WrongForm {
                advice: WRITE_SETTING,
            }),
        }
    }

    expect_type!(Value::String(_), WRITE_SETTING, deserialize_str deserialize_string);
    expect_type!(Value::Boolean(_), WRITE_BOOLEAN, deserialize_bool);
    expect_type!(Value::Array(_), WRITE_LIST, deserialize_seq);
    expect_type!(
        Value::Integer(_) | Value::Float(_),
        WRITE_NUMBER,
        deserialize_u32 deserialize_u64 deserialize_f64
    );

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 f32 char bytes byte_buf unit unit_struct tuple tuple_struct map
        struct identifier ignored_any
    }
}
