//! Hadoop's `core-site.xml`.

use firesteel_core::{Conf, Error, Result};
use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

/// The file's properties. `name` is what to call the file in an error.
pub fn parse(text: &str, name: &str) -> Result<Conf> {
    read_properties(text).map_err(|error| Error::new(format!("{name} is not valid XML: {error}")))
}

type XmlError = Box<dyn std::error::Error>;

fn read_properties(text: &str) -> Result<Conf, XmlError> {
    let mut reader = Reader::from_str(text);
    let mut conf = Conf::default();
    let mut key = String::new();
    let mut value = String::new();
    loop {
        match reader.read_event()? {
            Event::Start(tag) if tag.name().as_ref() == b"name" => {
                key = read_content(&mut reader, &tag, text)?;
            }
            Event::Start(tag) if tag.name().as_ref() == b"value" => {
                value = read_content(&mut reader, &tag, text)?;
            }
            Event::End(tag) if tag.name().as_ref() == b"property" => {
                conf.set(std::mem::take(&mut key), std::mem::take(&mut value));
            }
            Event::Eof => return Ok(conf),
            _ => {}
        }
    }
}

/// The trimmed text of the element that `start` has opened, with entities and CDATA resolved.
fn read_content(
    reader: &mut Reader<&[u8]>,
    start: &BytesStart<'_>,
    document: &str,
) -> Result<String, XmlError> {
    let span = reader.read_to_end(start.name())?;
    let raw = &document[span.start as usize..span.end as usize];
    let content: String = quick_xml::de::from_str(&format!("<v>{raw}</v>"))?;
    Ok(content.trim().to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn properties_with_comments_entities_and_cdata() {
        let text = "<?xml version='1.0'?><configuration>
            <!-- <property><name>no</name></property> -->
            <property>
                <value> a&amp;b </value><name>\n one </name><description>x</description>
            </property>
            <property><name>two</name><value><![CDATA[<c>]]></value></property>
            <property><name>three</name><value/></property></configuration>";
        assert_eq!(
            parse(text, "f").unwrap(),
            Conf::from_iter([("one", "a&b"), ("two", "<c>"), ("three", "")])
        );
    }
}
