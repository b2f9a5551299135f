//! Hadoop's `core-site.xml`.

use firesteel_core::{Conf, Error, Result};
use quick_xml::Reader;
use quick_xml::events::Event;

pub fn parse(text: &str, name: &str) -> Result<Conf> {
    let invalid =
        |error: &dyn std::fmt::Display| Error::new(format!("{name} is not valid XML: {error}"));
    let mut reader = Reader::from_str(text);
    let mut conf = Conf::default();
    let (mut key, mut value) = (String::new(), String::new());
    loop {
        match reader.read_event().map_err(|error| invalid(&error))? {
            Event::Start(tag) if matches!(tag.name().as_ref(), b"name" | b"value") => {
                let span = reader
                    .read_to_end(tag.name())
                    .map_err(|error| invalid(&error))?;
                let element = format!("<v>{}</v>", &text[span.start as usize..span.end as usize]);
                let content: String =
                    quick_xml::de::from_str(&element).map_err(|error| invalid(&error))?;
                *(if tag.name().as_ref() == b"name" {
                    &mut key
                } else {
                    &mut value
                }) = content.trim().to_owned();
            }
            Event::End(tag) if tag.name().as_ref() == b"property" => {
                conf.set(std::mem::take(&mut key), std::mem::take(&mut value))
            }
            Event::Eof => return Ok(conf),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn properties_with_comments_entities_and_cdata() {
        let text = "<?xml version='1.0'?><configuration><!-- <property><name>no</name></property> -->
            <property><value> a&amp;b </value><name>\n one </name><description>x</description></property>
            <property><name>two</name><value><![CDATA[<c>]]></value></property>
            <property><name>three</name><value/></property></configuration>";
        assert_eq!(
            parse(text, "f").unwrap(),
            Conf::from_iter([("one", "a&b"), ("two", "<c>"), ("three", "")])
        );
    }
}
