//! Columns that line up, in any script.

use std::fmt;

use unicode_width::UnicodeWidthStr;

#[derive(Debug)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new<const N: usize>(
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        Self::of(
            headings.map(String::from).into(),
            rows.into_iter().map(Vec::from),
        )
    }

    /// Each row has a cell for each heading.
    pub fn of(headings: Vec<String>, rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        Self([headings].into_iter().chain(rows).collect())
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| {
            self.0
                .iter()
                .map(|row| row[column].width())
                .max()
                .unwrap_or(0)
        };
        let widths: Vec<_> = (0..self.0[0].len()).map(width).collect();
        let line = |row: &Vec<String>| {
            let padded = row
                .iter()
                .zip(&widths)
                .map(|(cell, width)| cell.clone() + &" ".repeat(width + 2 - cell.width()));
            padded.collect::<String>().trim_end().to_owned()
        };
        f.write_str(&self.0.iter().map(line).collect::<Vec<_>>().join("\n"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_keep_the_columns_straight() {
        let rows = [["玄関口", "a"], ["door", ""]].map(|row| row.map(String::from));
        assert_eq!(
            Table::new(["NAME", "X"], rows).to_string(),
            "NAME    X\n玄関口  a\ndoor"
        );
    }
}
