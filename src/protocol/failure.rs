//! Why a container could not take part in a run. The agent exits with the code, and the client turns it into a message.

/// The parts that an image can lack. Each part is one bit of the exit code, so one code reports all that are missing.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub struct MissingParts {
    pub nio_adaptor: bool,
    pub python: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Failure {
    Lacks(MissingParts),
    NoContext,
    NoRuncompss,
    /// A worker found the master's address, and could not connect to it.
    NoMaster,
    CannotUnpack,
    /// What the client sent does not match its hashes.
    Damaged,
    NoBash,
    /// `docker/launch.sh` could not unpack the agent.
    NoAgent,
    /// The agent could not set itself up, and has written why to stderr.
    CannotStart,
    /// The node's disk has no room for what the run needs in the cache.
    CacheFull,
}

const LACKS: u8 = 64;
const NIO_ADAPTOR: u8 = 4;
const PYTHON: u8 = 8;

/// The numbers that are skipped here were exit codes in earlier formats.
const CODES: [(Failure, u8); 9] = [
    (Failure::NoContext, 101),
    (Failure::NoRuncompss, 102),
    (Failure::NoMaster, 106),
    (Failure::CannotUnpack, 110),
    (Failure::Damaged, 111),
    (Failure::NoBash, 113),
    (Failure::NoAgent, 114),
    (Failure::CannotStart, 115),
    (Failure::CacheFull, 116),
];

impl Failure {
    pub fn code(self) -> u8 {
        match self {
            Self::Lacks(it) => LACKS + NIO_ADAPTOR * u8::from(it.nio_adaptor) + PYTHON * u8::from(it.python),
            _ => CODES.iter().find(|(failure, _)| *failure == self).expect("each has a code").1,
        }
    }

    pub fn of_code(code: u8) -> Option<Self> {
        let lacks =
            Self::Lacks(MissingParts { nio_adaptor: code & NIO_ADAPTOR != 0, python: code & PYTHON != 0 });
        let all = CODES.into_iter().map(|(failure, _)| failure).chain([lacks]);
        all.filter(|_| code != LACKS).find(|failure| failure.code() == code)
    }
}
