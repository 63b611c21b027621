//! Each template's median time on each endpoint, as SVG.

use std::fmt::Write;

use super::score::Score;
use crate::output::text::{printable, time};

const COLOURS: [&str; 6] = ["#1f6fb2", "#b3541e", "#2e8540", "#7a4fa3", "#b01c3c", "#555"];
const LEFT: f64 = 170.0;
const WIDTH: f64 = 630.0;
const TOP: f64 = 40.0;
const LINE: f64 = 17.0;

fn text(svg: &mut String, (x, y): (f64, f64), anchor: &str, colour: &str, words: &str) {
    let words = printable(words, false).replace('&', "&amp;").replace('<', "&lt;");
    let _ = writeln!(svg, r#"<text x="{x:.0}" y="{y:.0}" text-anchor="{anchor}" fill="{colour}">{words}</text>"#);
}

/// A line for each template of the first endpoint, with a dot for each endpoint on a logarithmic scale.
pub(super) fn plot(scores: &[Score]) -> String {
    let powers = || scores.iter().flat_map(|score| score.templates.values()).map(|seconds| seconds.log10());
    // The axis runs over whole powers of ten.
    let least = powers().fold(f64::MAX, f64::min).floor();
    let most = powers().fold(f64::MIN, f64::max).floor() + 1.0;
    let x = |power: f64| LEFT + (power - least) / (most - least) * WIDTH;
    let names = scores[0].templates.keys();
    let bottom = TOP + LINE * names.len() as f64;
    let frame =
        format!(r#"viewBox="0 0 {} {}" font-family="sans-serif" font-size="12""#, LEFT + WIDTH + 40.0, bottom + 30.0);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" {frame}>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
    );
    for power in (least as i32..=most as i32).map(f64::from) {
        let _ = writeln!(svg, r##"<path d="M{:.0} {TOP}V{bottom}" stroke="#ccc"/>"##, x(power));
        text(&mut svg, (x(power), bottom + 18.0), "middle", "#333", &time(10_f64.powf(power)));
    }
    let painted = || scores.iter().zip(COLOURS.iter().cycle());
    for (number, (score, colour)) in painted().enumerate() {
        text(
            &mut svg,
            (LEFT + WIDTH * number as f64 / scores.len() as f64, 22.0),
            "start",
            colour,
            &format!("● {}", score.name),
        );
    }
    for (line, name) in names.enumerate() {
        let y = TOP + LINE * (line as f64 + 0.5);
        text(&mut svg, (LEFT - 10.0, y + 4.0), "end", "#333", name);
        let _ = writeln!(svg, r##"<path d="M{LEFT} {y}h{WIDTH}" stroke="#eee"/>"##);
        for (seconds, colour) in painted().filter_map(|(score, colour)| Some((score.templates.get(name)?, colour))) {
            let _ = writeln!(svg, r#"<circle cx="{:.0}" cy="{y}" r="4" fill="{colour}"/>"#, x(seconds.log10()));
        }
    }
    svg + "</svg>\n"
}
