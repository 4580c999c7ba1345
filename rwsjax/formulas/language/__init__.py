"""The language of formulas: from their text to terms, and the arithmetic of those on columns."""
