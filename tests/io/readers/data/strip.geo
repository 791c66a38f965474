// The strip [0, 3] x [0, 1], cut at x = 1. Gmsh 4.15 wrote each strip_*.msh from this file
// with the options in its name, for instance: gmsh -2 strip.geo -format msh41 -bin -save_all
Point(1) = {0, 0, 0, 1}; Point(2) = {1, 0, 0, 1}; Point(3) = {3, 0, 0, 1};
Point(4) = {3, 1, 0, 1}; Point(5) = {1, 1, 0, 1}; Point(6) = {0, 1, 0, 1};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};  // Clockwise, unlike the first.
Physical Curve("rio São", 1) = {-6};
Physical Curve("drain", 2) = {7};
Physical Curve(7) = {3};
Physical Surface("sand", 1) = {1};
Physical Surface("clay <b>", 2) = {2};
Physical Surface("both", 5) = {1, 2};
