//! Checks the hosts in a user's own `--project` and `--resources` files. The COMPSs runtime waits for ever for a host
//! that does not exist.

use anyhow::Result;
use quick_xml::Reader;
use quick_xml::events::Event;

use crate::engine::is_loopback;
use crate::error::hinted;
use crate::plan::{Request, worker_names};
use crate::report::Report;
use crate::text::{printable, some_of};

/// `read` gives a file's text, if we have the file.
pub fn check(request: &Request, read: impl Fn(&str) -> Option<String>, report: &Report) -> Result<()> {
    let workers: Vec<_> = worker_names(request.workers()).collect();
    let added_hosts =
        request.stack.services.master.extra_hosts.iter().filter_map(|pair| pair.split(':').next());
    let known: Vec<_> = workers.iter().map(String::as_str).chain(added_hosts).chain(["master"]).collect();
    // The project file says which hosts are used, and the resources file only describes them. So the resources
    // file matters here only with our project file, which uses the workers.
    let given =
        ["project", "resources"].into_iter().find_map(|option| Some((option, request.option(option)?)));
    let Some((option, file)) = given else { return Ok(()) };
    let is_compss_default =
        file.starts_with("/opt/COMPSs/") && file.ends_with(&format!("/default_{option}.xml"));
    let hosts = match read(file) {
        Some(xml) => compute_nodes(&xml),
        None if is_compss_default => vec!["localhost".to_owned()],
        None => return Ok(()),
    };
    let unknown: Vec<_> = hosts.iter().filter(|host| !known.contains(&host.as_str())).collect();
    if unknown.is_empty() || option == "resources" && unknown.len() < hosts.len() {
        return Ok(());
    }
    let message = format!("--{option}={file} names hosts that this run does not have: {}", some_of(&unknown));
    let names = match &workers[..] {
        [first, _, .., last] => format!("{first} to {last}"),
        few => few.join(" and "),
    };
    let cure = format!(
        "leave out --project and --resources, and we write both files; or rename the ComputeNode entries to {names}"
    );
    if unknown.len() == hosts.len() || unknown.iter().any(|host| is_loopback(host)) {
        return Err(hinted(message, cure));
    }
    report.warn(&format!("{message}. COMPSs will keep trying to log in to them; {cure}"));
    Ok(())
}

/// The names of the `ComputeNode` elements. Reading stops at the first XML error, which is left for the runtime to
/// report.
fn compute_nodes(xml: &str) -> Vec<String> {
    let (mut reader, mut names) = (Reader::from_str(xml), Vec::new());
    loop {
        match reader.read_event() {
            Ok(Event::Start(element) | Event::Empty(element))
                if element.local_name().as_ref() == "ComputeNode" =>
            {
                let name = element.try_get_attribute("Name").ok().flatten();
                names.extend(name.map(|name| printable(&name.value)));
            }
            Ok(Event::Eof) | Err(_) => return names,
            Ok(_) => {}
        }
    }
}
