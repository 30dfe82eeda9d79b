//! Python packages, made with no build tool.

use super::Case;

/// The package `tool`, with one module and one command. Returns its file.
pub fn wheel(case: &Case, folder: &str, version: &str) -> String {
    let module = format!("VERSION = '{version}'\ndef main(): print(VERSION)\n");
    let files =
        [("tool.py", &module[..]), ("INFO/entry_points.txt", "[console_scripts]\ntool = tool:main\n")];
    wheel_with(case, folder, ("tool", version), "", &files)
}

/// In a file's name, `INFO` and `DATA` stand for the wheel's folders of metadata and of files for `sys.prefix`.
pub fn wheel_with(
    case: &Case,
    folder: &str,
    (name, version): (&str, &str),
    metadata: &str,
    files: &[(&str, &str)],
) -> String {
    let metadata = format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{metadata}");
    let usual = [
        ("INFO/METADATA", &metadata[..]),
        ("INFO/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"),
        ("INFO/RECORD", ""),
    ];
    let stem = format!("{name}-{version}");
    for (path, content) in usual.iter().chain(files) {
        let path = path
            .replace("INFO", &format!("{stem}.dist-info"))
            .replace("DATA/", &format!("{stem}.data/data/"));
        case.write(format!("wheel/{path}"), content);
    }
    let file = format!("{folder}/{stem}-py3-none-any.whl");
    case.sh(&format!("mkdir -p {folder}; cd wheel; python3 -m zipfile -c ../{file} *; rm -r ../wheel"));
    file
}
