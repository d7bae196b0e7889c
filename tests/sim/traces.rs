//! Traces as spreadsheets save them, and traces that are wrong.

use std::io::Write;
use std::process::Stdio;

use super::*;

const REPLAY: &str = "replay t --ram 4MiB --cache-size 64MiB";
/// Format 1, which every later release must read.
const ROWS: [[&str; 6]; 6] = [
    ["time", "stream", "file", "offset", "length", "file_size"],
    ["0", "ann", "Amélie.mkv", "0", "12582912", "20971520"],
    ["1.5", "bob", "Amélie.mkv", "0", "1048576", "20971520"],
    ["2.25", "bob", "Amélie.mkv", "0", "0", "20971520"],
    ["1200.125", "bob", "Zoë.mkv", "4096", "1048576", "2097152"],
    ["90000", "ann", "Amélie.mkv", "0", "20971520", "20971520"],
];

fn text(line: impl Fn([&str; 6]) -> String) -> String {
    ROWS.map(line).concat()
}

#[test]
fn a_trace_gives_the_same_result_however_it_was_saved() {
    let plain = text(|row| row.join(",") + "\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(plain.as_bytes()).unwrap();
    let german = text(|row| format!("{};{}\r\n", row[0].replace('.', ","), row[1..].join(";")));
    let variants: [Vec<u8>; _] = [
        format!("\u{feff}{plain}").into(),
        utf16(&format!("\u{feff}{}", text(|row| row.join("\t") + "\r\n")), u16::to_le_bytes),
        utf16(&format!("\u{feff}{plain}"), u16::to_be_bytes),
        utf16(&plain, u16::to_le_bytes),
        plain.chars().map(|it| it as u8).collect(),
        format!("sep=;\r\nMy \"trace, of today\r\n;;;;;\r\n{german};;;;;\r\n").into(),
        plain.replace('\n', "\r").into(),
        plain.replace('\n', "\n\n").trim_end().into(),
        plain.replace("file_size", "File Size").replace("time", " TIME ").into(),
        text(|row| format!("\"{}\"\n", row.join("\",\""))).replace("20971520", "20,971,520").into(),
        text(|row| format!("note|{}|\n", Vec::from_iter(row.into_iter().rev()).join(" | "))).into(),
        plain.replace("90000", &format!("{HEADER}90000")).into(),
        gzip.finish().unwrap(),
    ];
    let desk = Desk::new();
    desk.write("t", &plain);
    let expected = desk.json(REPLAY);
    assert_eq!(expected["requested_bytes"], 34 * MIB);
    for (number, variant) in variants.into_iter().enumerate() {
        desk.write("t", variant);
        assert_eq!(desk.json(REPLAY), expected, "variant {number}");
    }
}

#[test]
fn a_bad_row_is_named_by_its_line_and_cause() {
    let desk = Desk::new();
    for (row, cause) in [
        ("soon,a,f,0,1,9", "time \"soon\" is not a number of seconds"),
        ("2,a,f,0,1,9", "time 2 comes after 5; sort"),
        ("5,a,f,-1,1,9", "offset \"-1\" is negative"),
        ("5,a,f,0,1.5,9", "length \"1.5\" is not a whole number"),
        ("5,a,f,0,1,1.5E+09", "file_size \"1.5E+09\" has been rounded"),
        ("5,a,f,8,2,9", "offset 8 and length 2 go past file_size 9"),
        ("5,,f,0,1,9", "stream \"\" is empty"),
        ("5,a,f,0,1", "it has 5 fields"),
        ("5,a,one, two,0,1,9", "it has 7 fields"),
        ("5,a,\"f,0,1,9", "it has 3 fields"),
        ("5,a,\"f,0,1,9\n5,a,g\",0,1,9", "a quote runs on over the next row"),
        ("1.77E+09,a,f,0,1,9", "time \"1.77E+09\" has been rounded"),
        ("5,a,\"f\ng\",0,\x1b,9", "length \"\\x1b\""),
        ("5,a,f,0,1,9999999999999999", "file_size 9999999999999999 is over the limit of 16 TiB"),
        ("5,a,f,0,9999999999999,9999999999999", "length 9999999999999 is over the limit of 1 TiB"),
    ] {
        for end in ["\n", "\r\n", "\r"] {
            desk.write(
                "t",
                format!("title\n{HEADER}5,a,f,0,1,9\n\n{row}\n6,a,f,0,1,9\n").replace('\n', end),
            );
            desk.refused(REPLAY, &[&format!("t: line 5: {cause}")]);
        }
    }
}

#[test]
fn a_file_that_is_no_trace_is_refused() {
    let desk = Desk::new();
    desk.refused(REPLAY, &["cannot read t", "No such file"]);
    desk.refused("replay .", &["directory"]);
    let crowd: String = (0..70_000).map(|n| format!("0,{n},{n},0,1,9\n")).collect();
    let premiere: String = (0..5000).map(|n| format!("0,{n},f,0,1,9\n")).collect();
    for (text, cause) in [
        (format!("{HEADER}{premiere}"), "line 4098: more than 4096 streams have read one file"),
        (String::new(), "it is empty"),
        (HEADER.into(), "no rows"),
        ("0,a,f,0,1,9\n".into(), "no header"),
        (HEADER.replace("offset", "start"), "line 1: the header has no column offset"),
        (HEADER.replace("time", "time,Time"), "two columns are named time"),
        ("PK\x03\x04".into(), "save it as CSV"),
        (
            format!("{HEADER}0,a,\"{}", "f,0,1,9\n".repeat(200_000)),
            "line 2: the row is longer than 64 KiB",
        ),
        (format!("{HEADER}{crowd}"), "line 65538: more than 65536 streams"),
    ] {
        desk.write("t", text);
        desk.refused(REPLAY, &[cause]);
    }
}

#[test]
fn input_is_streamed_so_a_bad_row_ends_a_pipe_that_is_still_open() {
    let desk = Desk::new();
    let mut replay =
        desk.command("replay -").stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut pipe = replay.stdin.take().unwrap();
    let rows = "0,a,f,0,1,9\n".repeat(10_000);
    let _ = write!(pipe, "{HEADER}{rows}bad\n{rows}");
    let message = String::from_utf8(replay.wait_with_output().unwrap().stderr).unwrap();
    assert!(message.contains("standard input: line 10002"), "{message}");
}
