//! Tables whose columns line up, even with wide characters such as Japanese.

use std::fmt;

use unicode_width::UnicodeWidthStr;

/// Spaces between one column and the next.
const COLUMN_GAP: usize = 2;

/// Rows of text that display as aligned columns.
#[derive(Debug)]
pub struct Table {
    /// The headings, and then the body. Every row has the same number of cells.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<const N: usize>(
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> Self {
        Self::from_vecs(
            headings.map(String::from).into(),
            rows.into_iter().map(Vec::from),
        )
    }

    /// A table whose columns are known only at run time. Each row must have a cell for each heading.
    pub fn from_vecs(headings: Vec<String>, rows: impl IntoIterator<Item = Vec<String>>) -> Self {
        Self {
            rows: [headings].into_iter().chain(rows).collect(),
        }
    }

    /// The width of a column's widest cell, in terminal cells.
    fn width(&self, column: usize) -> usize {
        let widths = self.rows.iter().map(|row| row[column].width());
        widths.max().unwrap_or(0)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let columns = self.rows[0].len();
        let widths: Vec<_> = (0..columns).map(|column| self.width(column)).collect();
        let mut lines = Vec::new();
        for row in &self.rows {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(&widths) {
                line.push_str(cell);
                line.push_str(&" ".repeat(width + COLUMN_GAP - cell.width()));
            }
            lines.push(line.trim_end().to_owned());
        }
        f.write_str(&lines.join("\n"))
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
