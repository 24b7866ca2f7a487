// The unit square with a circular hole. The defaults are those of the shipped case "bubble".
//
//   gmsh -2 meshes/square_with_hole.geo -setnumber size 0.02 -setnumber radius 0.2 -o hole.msh
//   python -m fenicsx_reference bubble --mesh meshes/square_with_hole.geo
//
// With --mesh, `size` follows the case's cells, and the case's [parameters] set any of these by name.
DefineConstant[
  size = {0.01, Name "Parameters/Element size"},
  center_x = {0.5, Name "Parameters/Centre x"},
  center_y = {0.5, Name "Parameters/Centre y"},
  radius = {0.05, Name "Parameters/Radius"}
];

If (radius <= 0 || Max(Abs(center_x - 0.5), Abs(center_y - 0.5)) + radius >= 0.5)
  Error("the hole must have a positive radius and lie inside the square");
  Abort;
EndIf

// At least 16 edges go round the hole.
hole_size = Min(size, 2 * Pi * radius / 16);

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};

Point(5) = {center_x, center_y, 0, hole_size};
Point(6) = {center_x + radius, center_y, 0, hole_size};
Point(7) = {center_x, center_y + radius, 0, hole_size};
Point(8) = {center_x - radius, center_y, 0, hole_size};
Point(9) = {center_x, center_y - radius, 0, hole_size};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5:8};
Plane Surface(1) = {1, 2};

Physical Curve("bottom") = {1};
Physical Curve("right") = {2};
Physical Curve("top") = {3};
Physical Curve("left") = {4};
Physical Curve("bubble") = {5:8};
Physical Surface("liquid") = {1};
