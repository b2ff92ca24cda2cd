// MathJax's settings. The notebooks write formulas between dollar signs.
window.MathJax = { tex: { inlineMath: [["\\(", "\\)"], ["$", "$"]] } };
