//! What the reason for `unknown` names, and what it advises.

mod common;

use common::{compile, folder_with, run_in};
use std::fs;

/// Why `bad-access` is undecided. The prover soon fills its memory, so the reason does not depend on the machine.
fn reason(program: &str) -> String {
    let folder = folder_with(&[]);
    let source = format!("#include <avr/interrupt.h>\n#include <stdlib.h>\n{program}");
    fs::write(folder.path().join("a.c"), source).unwrap();
    compile(&folder.path().join("a.c"), &["-Os", "-g"], &folder.path().join("a.elf"));
    let report =
        run_in(&folder, ["verify", "a.elf", "--format=json", "--max-memory=32M", "--timeout=5s"]).expect(3).json();
    let checks = report["images"][0]["checks"].as_array().unwrap();
    checks.iter().find(|check| check["name"] == "bad-access").unwrap()["reason"].as_str().unwrap().to_owned()
}

#[test]
#[ignore = "needs avr-gcc"]
fn trouble_in_a_library_is_told_by_the_users_call() {
    let reason = reason(
        "char text[64];
        int main(void) {
            union { float value; uint8_t bytes[4]; } any;
            for (;;) {
                for (uint8_t index = 0; index < 4; index++) any.bytes[index] = PIND;
                dtostrf(any.value, 6, 2, text);
            }
        }",
    );
    assert!(
        reason.contains("by way of the call in main at a.c:8") && reason.contains("a build without it"),
        "{reason}"
    );
    assert!(!reason.contains("smaller buffers"), "{reason}");
}

#[test]
#[ignore = "needs avr-gcc"]
fn a_vague_index_is_named_by_its_member() {
    let reason = reason(
        "union { struct { uint8_t flags; volatile uint16_t at; } ports[2]; uint8_t mode; } board;
        volatile uint8_t table[8];
        volatile uint32_t seed = 1;
        int main(void) {
            for (;;) {
                uint32_t root = seed = seed * 69069 + PIND;
                if (root * root == 3) board.ports[1].at = root >> 8;
                table[board.ports[1].at] = 1;
            }
        }",
    );
    assert!(reason.contains("`board.ports[1].at`") && reason.contains("a.c:10"), "{reason}");
}
