//! A Java application's tasks run in the worker's JVM, whose heap COMPSs fixes at 1 GB. Here it
//! follows the container's memory limit.

use super::Request;
use crate::names::Memory;
use crate::plan::compose::Service;

const MB: u64 = 1 << 20;
/// What a JVM needs beside its heap, at the least.
const OVERHEAD: u64 = 256 * MB;
const HEAP_OPTIONS: [&str; 7] =
    ["-Xmx", "-Xms", "-Xmn", "-XX:MaxHeapSize", "-XX:InitialHeapSize", "-XX:MaxRAM", "-XX:InitialRAM"];

fn sets_heap(options: &str) -> bool {
    HEAP_OPTIONS.iter().any(|option| options.contains(option))
}

/// Three quarters of the limit, and less where that would leave the JVM itself too little.
fn heap_for(Memory(limit): Memory) -> Memory {
    Memory((limit / 4 * 3).min(limit.saturating_sub(OVERHEAD)).max(limit / 2))
}

/// What decides the size of a JVM's heap.
pub enum Heap {
    RuntimeDefault,
    /// The user sets the heap, through an option of runcompss.
    SetByUser,
    /// `JAVA_TOOL_OPTIONS` sets the heap. That takes effect only if the runtime's default heap options are removed.
    Environment,
    Ours(Memory),
}

impl Heap {
    /// The heap's maximum size, if we know it. The runtime's default is 1 GB.
    pub fn size(&self) -> Option<Memory> {
        match self {
            Self::RuntimeDefault => Some(Memory::gb(1)),
            Self::SetByUser | Self::Environment => None,
            Self::Ours(heap) => Some(*heap),
        }
    }

    /// The JVM options for this heap, in forms that Java 8 accepts. Any list of options replaces the runtime's
    /// defaults, so `Environment` passes a dummy property just to remove them.
    pub fn jvm_options(&self) -> Option<String> {
        match self {
            Self::RuntimeDefault | Self::SetByUser => None,
            Self::Environment => Some("-Druncompss-docker.heap=environment".into()),
            Self::Ours(Memory(heap)) => Some(format!("-Xms{}m,-Xmx{}m", (heap / MB).min(256), heap / MB)),
        }
    }
}

impl Request {
    /// `option` is the name of the runcompss option that carries this service's JVM options.
    pub(in crate::plan) fn heap(&self, service: &Service, option: &str, image_env: &[String]) -> Heap {
        const VARIABLE: &str = "JAVA_TOOL_OPTIONS";
        let in_service = service.env_values().into_iter().find(|(name, _)| *name == VARIABLE);
        let in_image = || image_env.iter().find_map(|pair| pair.strip_prefix(VARIABLE)?.strip_prefix('='));
        let variable = self.env.get(VARIABLE).or(in_service.map(|(_, value)| value));
        match service.memory_limit() {
            _ if self.option(option).is_some_and(sets_heap) => Heap::SetByUser,
            _ if !self.is_java() => Heap::RuntimeDefault,
            None => Heap::RuntimeDefault,
            _ if variable.map(String::as_str).or_else(in_image).is_some_and(sets_heap) => Heap::Environment,
            Some(limit) => Heap::Ours(heap_for(limit)),
        }
    }
}
