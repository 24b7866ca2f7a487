"""The paper's method: bilinear ghost elements in the plane, with the schemes I1 to I6 and `split`."""
