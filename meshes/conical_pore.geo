// The liquid of the shipped case "conical-pore", in the plane of radius (x) and axis (y).
//
//   python -m fenicsx_reference conical-pore --mesh meshes/conical_pore.geo
//
// With --mesh, the case's [parameters] set any of these by name, and the reference adds flat cells along the membrane.
DefineConstant[
  tip = {10e-9, Name "Parameters/Radius of the tip (m)"},
  growth = {0.05, Name "Parameters/Cell size over distance from the rim"}
];

// The drawing is in nanometres, and the mesh in metres.
Mesh.ScalingFactor = 1e-9;
rim = tip * 1e9;
thickness = 10000;
bath = 2000;

Point(1) = {0, -bath, 0};
Point(2) = {bath, -bath, 0};
Point(3) = {bath, 0, 0};
Point(4) = {rim, 0, 0};
Point(5) = {rim + thickness * Tan(10 * Pi / 180), thickness, 0};
Point(6) = {0, thickness, 0};
For side In {1:6}
  Line(side) = {side, side % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};

// Cells grow with the distance from the rim. They grow a third as fast inside the cone, which is narrow.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * (%g + sqrt((x - %g)^2 + y^2) - (y + abs(y)) / 3)", growth, rim / 4, rim);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("membrane") = {3, 4};
Physical Curve("top") = {5};
Physical Surface("liquid") = {1};
