// A synthetic block of three dipping layers, 100 by 60 by 30 metres.
size = 5.5;

// Elevations of the base, the two contacts and the top, at the western and the eastern end.
west[] = {0, 14, 21, 30};
east[] = {0, 8, 15, 30};

// Level k has the points, edges and surface 10 k + 1 ...
For k In {0:3}
  n = 10 * k;
  Point(n + 1) = {0, 0, west[k], size};
  Point(n + 2) = {100, 0, east[k], size};
  Point(n + 3) = {100, 60, east[k], size};
  Point(n + 4) = {0, 60, west[k], size};
  For i In {1:4}
    Line(n + i) = {n + i, n + i % 4 + 1};
  EndFor
  Curve Loop(n + 1) = {n + 1 : n + 4};
  Plane Surface(n + 1) = {n + 1};
EndFor

// ... and the layer above it has the upright edges and the walls 10 k + 5 ... 10 k + 8.
For k In {0:2}
  n = 10 * k;
  For i In {1:4}
    Line(n + 4 + i) = {n + i, n + 10 + i};
  EndFor
  For i In {1:4}
    Curve Loop(n + 4 + i) = {n + i, n + 5 + i % 4, -(n + 10 + i), -(n + 4 + i)};
    Plane Surface(n + 4 + i) = {n + 4 + i};
  EndFor
  Surface Loop(k + 1) = {n + 1, n + 5 : n + 8, n + 11};
  Volume(k + 1) = {k + 1};
EndFor

Physical Surface("bottom") = {1};
Physical Surface("top") = {31};
Physical Surface("south") = {5, 15, 25};
Physical Surface("east") = {6, 16, 26};
Physical Surface("north") = {7, 17, 27};
Physical Surface("west") = {8, 18, 28};
Physical Volume("gravel") = {1};
Physical Volume("clay") = {2};
Physical Volume("sand") = {3};
