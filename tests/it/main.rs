//! The real binaries, used as people use them. Tests marked `ignore` need the lab: `tests/run`.

mod support;

mod command_line;
mod conformance;
mod connections;
mod containers;
mod context;
mod data;
mod engines;
mod exec;
mod faults;
mod images;
mod inside;
mod lifecycle;
mod logins;
mod networks;
mod preflight;
mod project_file;
mod quota;
mod real_logs;
mod requirements;
mod results;
mod runs;
mod schemas;
mod security;
mod sent;
mod settings;
mod setup;
mod sharing;
mod sizing;
mod stored;
mod whole_cluster;
mod without_docker;
mod workers;
