//! Sorts a command line into our flags, runcompss's options, and the application with its arguments.
//!
//! clap cannot do this: it stops at the first mistake, and it cannot pass unknown options on.

use anyhow::anyhow;
use clap::{Arg, Command};

use crate::error::{Mistakes, hinted};

/// The options of runcompss 2.6 to 3.3 that need a value. Any other option passes unchecked.
const NEED_A_VALUE: &str = "PyObject_serialize appdir base_log_dir checkpoint checkpoint_folder checkpoint_params \
    classpath comm conn coverage cpu_affinity custom_threads delete_trace_packages enable_external_adaptation env_script \
    extrae_config_file extrae_config_file_python fpga_affinity fpga_reprogram generate_trace gpu_affinity input_profile \
    io_executors jmx_port jvm_master_opts jvm_workers_opts lang library_path log_dir log_level master_name master_port \
    master_working_dir output_profile persistent_worker_c project python_cache_profiler python_interpreter \
    python_mpi_worker python_propagate_virtual_environment python_worker_cache pythonpath resources scheduler \
    scheduler_config_file shutdown_in_node_failure specific_log_dir storage_conf storage_impl streaming \
    streaming_master_name streaming_master_port task_count task_execution trace_label tracing_task_dependencies uuid \
    wall_clock_limit";

/// The typographic dashes that word processors and PDFs substitute for `--`.
const DASHES: [char; 6] = ['\u{2010}', '\u{2011}', '\u{2012}', '\u{2013}', '\u{2014}', '\u{2212}'];
const CURLY_QUOTES: [char; 4] = ['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'];

#[derive(Debug, Default, PartialEq)]
pub struct Split {
    /// Our own flags as (long name, value), in the order given. A switch has an empty value.
    pub ours: Vec<(String, String)>,
    /// The switches that were given as `--name=false`, which turns off what the project file turns on.
    pub turned_off: Vec<String>,
    pub options: Vec<String>,
    pub application: Vec<String>,
    /// Whether `--` stood before the application's name, which says that the rest is meant for it.
    pub has_separator: bool,
}

impl Split {
    pub fn all<'a>(&'a self, flag: &'a str) -> impl Iterator<Item = &'a str> {
        self.ours.iter().filter(move |(name, _)| name == flag).map(|(_, value)| value.as_str())
    }

    /// The flag's last value, so that a script's default can be overridden.
    pub fn get<'a>(&'a self, flag: &'a str) -> Option<&'a str> {
        self.all(flag).last()
    }

    pub fn has(&self, flag: &str) -> bool {
        self.get(flag).is_some()
    }
}

pub fn names(flag: &Arg) -> impl Iterator<Item = &str> {
    flag.get_long().into_iter().chain(flag.get_all_aliases().unwrap_or_default())
}

pub fn split(command: &Command, words: &[String], mistakes: &mut Mistakes) -> Split {
    let find = |name: &str| command.get_arguments().find(|flag| names(flag).any(|known| known == name));
    let (mut split, mut words) = (Split::default(), words.iter().peekable());
    while let Some(word) = words.next_if(|word| word.starts_with('-') || word.starts_with(DASHES)) {
        if word == "--" {
            split.has_separator = true;
            break;
        }
        let bare = word.trim_start_matches(|c| c == '-' || DASHES.contains(&c));
        let (name, value) = bare.split_once('=').map_or((bare, None), |(name, value)| (name, Some(value)));
        // The manual has an example with a stray colon, `--c-cpu-units:=16`.
        let name = name.trim_end_matches(':');
        let is_short = word.strip_prefix('-') == Some(bare);
        let odd_dash = word[..word.len() - bare.len()].chars().find(|c| *c != '-');
        let mut next_value =
            || words.next_if(|next| !next.starts_with("--") && !next.starts_with(DASHES)).map(String::as_str);

        if word == "-h" || word == "--help" {
            split.ours.push(("help".into(), String::new()));
        } else if let Some(flag) = find(name) {
            let takes_value = flag.get_action().takes_values();
            if is_short {
                mistakes.add(hinted(format!("'{word}' has one dash"), format!("write -{word}")));
            }
            if !takes_value && value == Some("false") {
                split.ours.retain(|(earlier, _)| flag.get_id() != earlier);
                split.turned_off.push(flag.get_id().to_string());
                continue;
            }
            let value = match (takes_value, value) {
                (true, value) => value.or_else(next_value).filter(|value| !value.is_empty()),
                (false, value) => value.is_none().then_some(""),
            };
            match value {
                Some(value) if name == "env" => split.ours.push((name.into(), value.into())),
                Some(value) => {
                    split.ours.push((flag.get_id().to_string(), value.trim_matches(CURLY_QUOTES).into()))
                }
                None if takes_value => mistakes.add(anyhow!("--{name} needs a value")),
                None => mistakes.add(anyhow!("--{name} takes no value")),
            }
        } else if let Some(dash) = odd_dash {
            let message =
                format!("'{word}' starts with '{dash}' (U+{:04X}), a typographic dash", u32::from(dash));
            mistakes.add(hinted(message, "type plain hyphens in its place"));
        } else if is_runcompss_option(name) && !is_short {
            if value.is_none() {
                let hint = format!("write --{name}={}", next_value().unwrap_or("VALUE"));
                mistakes.add(hinted(format!("runcompss takes the value of --{name} after an '='"), hint));
            } else if let Some(quote) =
                value.and_then(|value| value.chars().next()).filter(|c| CURLY_QUOTES.contains(c))
            {
                let message = format!("'{word}' holds {quote} (U+{:04X}), a curly quote", u32::from(quote));
                mistakes.add(hinted(message, "type plain quotes in its place"));
            }
            split.options.push(word.clone());
        } else if let Some(meant) =
            nearest(command, name).or_else(|| with_underscores(name)).filter(|_| !is_short)
        {
            mistakes.add(hinted(format!("unknown option --{name}"), format!("did you mean --{meant}?")));
        } else {
            split.options.push(word.clone());
        }
    }
    split.application = words.cloned().collect();
    split
}

/// Whether `name` is one of the runcompss options that need a value.
pub fn is_runcompss_option(name: &str) -> bool {
    NEED_A_VALUE.split(' ').any(|known| known == name)
}

/// The runcompss option that `name` means, if it was typed with hyphens, like our flags, in place of underscores.
fn with_underscores(name: &str) -> Option<&'static str> {
    NEED_A_VALUE.split(' ').find(|known| *known == name.replace('-', "_"))
}

/// The names of our flags that appear among the application's arguments. Users may put them there because BSC's script
/// accepts its flags anywhere.
pub fn misplaced(command: &Command, split: &Split) -> Vec<String> {
    // Many applications have options with these names.
    let is_ours = |name: &&str| {
        !["version", "name", "data"].contains(name)
            && command.get_arguments().flat_map(names).any(|it| it == *name)
    };
    let arguments = split.application.iter().skip(1).filter(|_| !split.has_separator);
    let typed = arguments.filter_map(|word| word.strip_prefix("--")?.split([':', '=']).next());
    typed.filter(is_ours).map(|name| format!("--{name}")).collect()
}

/// The flag of ours that does what an option of Docker, Slurm or Ray does, or else the one with the closest name.
pub fn closest<'a>(command: &'a Command, name: &str) -> &'a str {
    const EQUIVALENTS: [(&str, &str); 12] = [
        ("compose-override", "volume mount bind tmpfs gpu gres shm ulimit constraint network dns host label"),
        ("data", "data input file"),
        ("setup", "apt conda install"),
        ("c-cpu-units", "cpu core thread"),
        ("c-memory", "mem ram"),
        ("worker-containers", "node replica ntask worker np scale"),
        ("timeout", "time walltime"),
        ("requirements", "pip package dep"),
        ("results-dir", "out result"),
        ("context-dir", "workdir working chdir dir"),
        ("env", "export variable"),
        ("image-base", "base from"),
    ];
    let typed = name.to_lowercase().replace('_', "-");
    let is_typed = |stem: &str| typed.split('-').any(|part| part.starts_with(stem));
    let equivalent =
        EQUIVALENTS.iter().find(|(_, stems)| stems.split(' ').any(is_typed)).map(|(ours, _)| *ours);
    let likeness = |known: &&str| strsim::jaro_winkler(&typed, known);
    let by_name = || {
        let all = command.get_arguments().filter_map(Arg::get_long);
        all.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    };
    equivalent.or_else(by_name).unwrap_or_default()
}

/// The flag of ours that `name` probably means: `name` is a typo of it, its first word, or lacks only its `c-` prefix.
pub fn nearest<'a>(command: &'a Command, name: &str) -> Option<&'a str> {
    let typed = name.to_lowercase().replace('_', "-");
    let score = |known: &'a str| match strsim::damerau_levenshtein(&typed, known) {
        distance if distance <= known.len() / 5 && distance <= 2 => Some((distance, known)),
        _ if known.split('-').next() == Some(typed.trim_end_matches('s')) && typed.len() > 4 => {
            Some((3, known))
        }
        _ if known.strip_prefix("c-") == Some(&typed) => Some((3, known)),
        _ => None,
    };
    command.get_arguments().flat_map(names).filter_map(score).min().map(|(_, known)| known)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::cli::input::flags;
    use crate::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn every_word_lands_in_its_place_and_order(
            before in prop::collection::vec((0..3, r"--w|--c-memory|--env|--timeout", r"[a-z0-9 =$/]{1,6}", r"-[dgmt]{1,3}|--classpath=.{0,6}|--new_option(=.{0,4})?"), 0..8),
            name in r"[a-z./]{1,8}",
            arguments in prop::collection::vec(r"--w=3|-h|--|.{0,6}", 0..5),
        ) {
            let (mut words, mut expected) = (Vec::new(), Split::default());
            for (form, flag, value, option) in before {
                prop_assume!(!option.contains(CURLY_QUOTES));
                match form {
                    0 => words.push(format!("{flag}={value}")),
                    1 => words.extend([flag.clone(), value.clone()]),
                    _ => {
                        words.push(option.clone());
                        expected.options.push(option);
                        continue;
                    }
                }
                expected.ours.push((if flag == "--w" { "worker-containers" } else { &flag[2..] }.to_owned(), value));
            }
            expected.application = [name].into_iter().chain(arguments).collect();
            words.extend(expected.application.clone());

            let mut mistakes = Mistakes::default();
            prop_assert_eq!(split(&flags::runcompss_docker(), &words, &mut mistakes), expected);
            prop_assert!(mistakes.0.is_empty(), "{mistakes}");
        }
    }

    #[test]
    fn a_guessed_option_leads_to_the_flag_for_that_job() {
        let command = flags::runcompss_docker();
        let guesses = ["volume", "gpus", "cpus-per-task", "mem", "num_nodes", "output-dir", "detached"];
        assert_eq!(
            guesses.map(|guess| closest(&command, guess)).join(" "),
            "compose-override compose-override c-cpu-units c-memory worker-containers results-dir detach"
        );
    }

    #[test]
    fn no_option_of_runcompss_is_taken_for_a_slip() {
        let switches = "opts flower recipe summary debug graph tracing monitoring external_debugger gen_coredump \
                        keep_workingdir provenance python_memory_profile";
        let command = flags::runcompss_docker();
        for name in NEED_A_VALUE.split(' ').chain(switches.split(' ')) {
            assert_eq!(nearest(&command, name), None, "{name}");
        }
    }
}
