"""Print tables and draw figures, as text, HTML, LaTeX or Word. Nothing is estimated here."""
