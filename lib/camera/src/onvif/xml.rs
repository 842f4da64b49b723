//! A camera's XML as a small tree. Namespaces are dropped, as cameras get them wrong.

use quick_xml::Reader;
pub(super) use quick_xml::escape::escape;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 50_000;

/// An XML element, with its text and its children.
#[derive(Debug, Default)]
pub struct Element {
    /// The local name, without a namespace prefix.
    name: String,
    /// The `token` attribute, which is the only one that is needed.
    pub token: Option<String>,
    text: String,
    children: Vec<Self>,
}

impl Element {
    /// Parses a document into its root element. `None` unless it is complete, and within the limits
    /// on depth and size.
    pub fn parse(document: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(document);
        let mut reader = Reader::from_str(&text);
        let config = reader.config_mut();
        // Cameras leave the `&` of a URL as it is.
        config.expand_empty_elements = true;
        config.allow_dangling_amp = true;
        let mut open = Vec::<Self>::new();
        let mut count = 0;
        loop {
            let more = match reader.read_event().ok()? {
                Event::Start(start) if open.len() < MAX_DEPTH && count < MAX_ELEMENTS => {
                    open.push(Self::begin(&start));
                    count += 1;
                    continue;
                }
                Event::End(_) => {
                    let element = open.pop()?;
                    let Some(parent) = open.last_mut() else {
                        return Some(element);
                    };
                    parent.children.push(element);
                    continue;
                }
                Event::Text(text) => text.to_string(),
                Event::CData(text) => text.to_string(),
                Event::GeneralRef(name) => unescaped(&format!("&{};", &*name)),
                Event::Start(_) | Event::Eof => return None,
                _ => continue,
            };
            if let Some(element) = open.last_mut() {
                element.text += &more;
            }
        }
    }

    fn begin(start: &BytesStart) -> Self {
        let mut attributes = start.attributes();
        let token = attributes
            .with_checks(false)
            .map_while(Result::ok)
            .find(|attribute| attribute.key.local_name().as_ref() == "token");
        let token = token.map(|attribute| unescaped(&attribute.value));
        Self {
            name: start.local_name().as_ref().into(),
            token,
            ..Self::default()
        }
    }

    /// The outermost elements of this name below this one.
    pub fn all(&self, name: &str) -> Vec<&Self> {
        self.children
            .iter()
            .flat_map(|child| {
                if child.name == name {
                    vec![child]
                } else {
                    child.all(name)
                }
            })
            .collect()
    }

    /// The first element at the end of a path of names, each at any depth below the last.
    pub fn find(&self, path: &[&str]) -> Option<&Self> {
        path.iter()
            .try_fold(self, |parent, name| parent.all(name).first().copied())
    }

    /// The trimmed text of the element that [`Self::find`] gives; empty if there is none.
    pub fn text_of(&self, path: &[&str]) -> &str {
        self.find(path).map_or("", |element| element.text.trim())
    }
}

fn unescaped(text: &str) -> String {
    unescape(text).map_or_else(|_| text.into(), Into::into)
}
