//! A case's medians and spread, as a Markdown table.

use comfy_table::{Table, presets::ASCII_MARKDOWN};

use crate::load::Sample;

pub(crate) struct Row {
    pub(crate) name: String,
    /// One for each round.
    pub(crate) samples: Vec<Sample>,
    /// In KiB.
    pub(crate) peak_memory: u64,
}

impl Row {
    pub(crate) fn new(name: String) -> Self {
        Self { name, samples: Vec::new(), peak_memory: 0 }
    }

    /// Of a `figure` that is given a sample and that of `base` from the same round: the median, the least and the most.
    fn spread(&self, base: &Self, decimals: usize, figure: impl Fn(&Sample, &Sample) -> f64) -> String {
        let mut values: Vec<_> = self.samples.iter().zip(&base.samples).map(|(own, base)| figure(own, base)).collect();
        values.sort_by(f64::total_cmp);
        let [median, least, most] = [values.len() / 2, 0, values.len() - 1].map(|index| values[index]);
        format!("{median:.decimals$} ({least:.decimals$} to {most:.decimals$})")
    }
}

pub(crate) fn print(case: &str, rows: &[Row]) {
    let Some(base) = rows.first() else { return };
    let is_paced = base.samples.iter().any(|sample| sample.latency.is_some());
    let cpu = |sample: &Sample| sample.cpu_per_request.as_secs_f64() * 1e6;
    let latency = |sample: &Sample, which: usize| sample.latency.unwrap_or_default()[which].as_secs_f64() * 1e6;
    let mut table = Table::new();
    let middle =
        if is_paced { ["Added p50, µs", "Added p99, µs"] } else { ["Against the first", "Requests a second"] };
    table.load_style(ASCII_MARKDOWN).set_header([case, "CPU for a request, µs", middle[0], middle[1], "Peak MiB"]);
    for row in rows {
        let [left, right] = if is_paced {
            [0, 1].map(|which| row.spread(base, 0, |own, base| latency(own, which) - latency(base, which)))
        } else {
            [row.spread(base, 2, |own, base| cpu(own) / cpu(base)), row.spread(base, 0, |own, _| own.rate)]
        };
        let memory = format!("{:.1}", row.peak_memory as f64 / 1024.0);
        table.add_row([row.name.clone(), row.spread(base, 1, |own, _| cpu(own)), left, right, memory]);
    }
    println!("{table}\n");
}
