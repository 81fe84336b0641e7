//! The HTML reports, as text and in a real browser.

mod common;

use common::{Output, ROOT, folder_with, run};
use std::fs;
use std::process::Command;

const MARKUP: &str = "<img src=x>'\"</script><b>&amp;";

/// The page for a failure of the landing gear whose property has markup in its name.
fn page() -> String {
    let spec = tempfile::NamedTempFile::new().unwrap();
    let name = toml::Value::from(MARKUP);
    fs::write(&spec, format!("[[property]]\nname = {name}\nformula = 'always possibly not PORTD.2'")).unwrap();
    let spec = spec.path().to_str().unwrap();
    run(["verify", "firmware-samples/landing_gear.elf", "--spec", spec, "--format", "html"]).expect(1).stdout
}

#[test]
fn a_page_needs_no_other_file_and_keeps_text_as_text() {
    let page = page();
    assert!(page.contains("&lt;img src=x&gt;&#39;&quot;&lt;/script&gt;&lt;b&gt;&amp;amp;") && !page.contains("<img"));
    assert!(page.contains("D2 / PD2") && page.contains("#include &lt;avr/io.h&gt;"));
    assert!(
        ["http", "<link", "url(", "@import"]
            .iter()
            .all(|reference| !page.replace("http-equiv", "").contains(reference))
    );
}

#[test]
fn a_batch_has_an_index_and_bounds_have_bars() {
    let images = ["firmware-samples/pump_mended.elf", "firmware-samples/Makefile"];
    for (command, wanted) in [("verify", "class='verdicts'"), ("stack", "title='main: "), ("timing", "has to fit into")]
    {
        let page = run([command, images[0], images[1], "--format", "html"]).expect(2).stdout;
        assert!(page.contains("href='#image-1'") && page.contains("not read") && page.contains(wanted), "{page}");
    }
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_steps_through_a_story_by_key_and_by_click() {
    let (folder, probe) =
        (folder_with(&[]), fs::read_to_string(format!("{ROOT}/tests/oracles/page_probe.js")).unwrap());
    fs::write(folder.path().join("a.html"), page().replace("</body>", &format!("<script>{probe}</script></body>")))
        .unwrap();
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                 --disable-component-update --disable-sync --user-data-dir=profile --dump-dom a.html";
    // Chromium does not start as root with its sandbox on.
    let is_root = Output::of(Command::new("id").arg("-u")).stdout.trim() == "0";
    let mut browser = Command::new(std::env::var("CHROMIUM").unwrap_or("chromium".to_owned()));
    browser.current_dir(&folder).args(is_root.then_some("--no-sandbox")).args(flags.split(' '));
    let shown = Output::of(&mut browser).expect(0).stdout;
    let title = shown.split(['<', '>']).skip_while(|part| *part != "title").nth(1);
    assert_eq!(title, Some("49 39 49 22 49; 0 foreign elements"));
}
