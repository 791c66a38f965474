// A vertical section through a synthetic zoned dam, in metres; y is the elevation.
// The reservoir is on the left. The core is keyed into the foundation.
coarse = 3;
fine = 1;

Point(1) = {0, -20, 0, coarse};
Point(2) = {180, -20, 0, coarse};
Point(3) = {180, 0, 0, coarse};
Point(4) = {145, 0, 0, fine};    // downstream toe
Point(5) = {95, 20, 0, fine};
Point(6) = {92, 20, 0, fine};
Point(7) = {88, 20, 0, fine};
Point(8) = {85, 20, 0, fine};
Point(9) = {35, 0, 0, 2 * fine}; // upstream toe
Point(10) = {0, 0, 0, coarse};
Point(11) = {81, 0, 0, fine};
Point(12) = {86, -8, 0, fine};
Point(13) = {94, -8, 0, fine};
Point(14) = {99, 0, 0, fine};

For i In {1:9}
  Line(i) = {i, i + 1};
EndFor
Line(10) = {10, 1};
Line(11) = {9, 11};
Line(12) = {11, 12};
Line(13) = {12, 13};
Line(14) = {13, 14};
Line(15) = {14, 4};
Line(16) = {7, 11};
Line(17) = {14, 6};

Curve Loop(1) = {1, 2, 3, -15, -14, -13, -12, -11, 9, 10};
Plane Surface(1) = {1};
Curve Loop(2) = {16, 12, 13, 14, 17, 6};
Plane Surface(2) = {2};
Curve Loop(3) = {11, -16, 7, 8};
Plane Surface(3) = {3};
Curve Loop(4) = {15, 4, 5, -17};
Plane Surface(4) = {4};

Physical Curve("upstream") = {8, 9};
Physical Curve("downstream") = {3, 4};
Physical Curve("crest") = {5, 6, 7};
Physical Curve("bedrock") = {1};
Physical Surface("foundation") = {1};
Physical Surface("core") = {2};
Physical Surface("shell") = {3, 4};
