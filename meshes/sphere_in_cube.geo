// The unit cube with a spherical hole at its centre: one cell of Rayleigh's array. By default the sphere fills 0.3 of it.
//
//   gmsh -3 meshes/sphere_in_cube.geo -setnumber size 0.05 -o cube.msh
//
// With --mesh, `size` follows the case's cells, and the case's [parameters] set any of these by name.
SetFactory("OpenCASCADE");
DefineConstant[
  size = {0.05, Name "Parameters/Element size"},
  radius = {(0.9 / (4 * Pi))^(1 / 3), Name "Parameters/Radius"}
];

If (radius <= 0 || radius >= 0.5)
  Error("the sphere must have a positive radius and lie inside the cube");
  Abort;
EndIf

Box(1) = {0, 0, 0, 1, 1, 1};
Sphere(2) = {0.5, 0.5, 0.5, radius};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
Mesh.MeshSizeMax = size;
Mesh.MeshSizeFromCurvature = 24;

low = -1e-4;
high = 1 - low;
Physical Surface("left") = Surface In BoundingBox {low, low, low, -low, high, high};
Physical Surface("right") = Surface In BoundingBox {1 + low, low, low, high, high, high};
Physical Surface("bottom") = Surface In BoundingBox {low, low, low, high, -low, high};
Physical Surface("top") = Surface In BoundingBox {low, 1 + low, low, high, high, high};
Physical Surface("front") = Surface In BoundingBox {low, low, low, high, high, -low};
Physical Surface("back") = Surface In BoundingBox {low, low, 1 + low, high, high, high};
near = 0.5 - radius + low;
Physical Surface("ball") = Surface In BoundingBox {near, near, near, 1 - near, 1 - near, 1 - near};
Physical Volume("liquid") = {3};
