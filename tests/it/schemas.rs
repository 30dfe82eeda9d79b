//! The XML files against BSC's schemas, which are not ours to ship.

use crate::support::*;

#[test]
#[ignore = "needs xmllint, and COMPSS_SCHEMAS with 2.6/ and 3.3/ in it"]
fn both_files_are_valid_for_compss_2_6_and_3_3() {
    let (case, schemas) = (Case::offline(), std::env::var("COMPSS_SCHEMAS").expect("COMPSS_SCHEMAS is set"));
    let templates = format!(
        "--compose-override={ROOT}/compose-templates/gpus.yml --compose-override={ROOT}/compose-templates/nfs-data.yml"
    );
    for flags in
        ["--w=3", "--w=2 --c-elasticity=4 --c-memory=0.5 --s=[::1]:2376", &format!("--w=1000 {templates}")]
    {
        case.rcd(&format!("--dry-run --i=a/b --c=/app {flags} App"))
            .env("NFS_SERVER", "nfs")
            .env("NFS_EXPORT", "/x")
            .ok();
        for (version, file) in
            ["2.6", "3.3"].into_iter().flat_map(|version| [(version, "project"), (version, "resources")])
        {
            case.command(
                "xmllint",
                &format!("--noout --schema {schemas}/{version}/{file}_schema.xsd app-compose/{file}.xml"),
            )
            .ok();
        }
    }
}
