// A synthetic aquifer in plan view, in metres. Water flows from a river in the west to a lake in the
// east, round an impermeable outcrop. A buried channel crosses the plain.
size = 58;

// The river bank, from south to north.
Point(1) = {250, 150, 0, size};
Point(2) = {60, 650, 0, size};
Point(3) = {260, 1150, 0, size};
Point(4) = {200, 1650, 0, size};
Point(5) = {0, 2050, 0, size};
Point(6) = {220, 2500, 0, size};
Spline(1) = {1, 2, 3};
Spline(2) = {3, 4};
Spline(3) = {4, 5, 6};

// The northern valley side.
Point(7) = {1000, 2750, 0, size};
Point(8) = {1900, 2600, 0, size};
Point(9) = {2900, 2800, 0, size};
Point(10) = {3800, 2450, 0, size};
Spline(4) = {6, 7, 8, 9, 10};

// The lake shore, from north to south.
Point(11) = {3720, 2150, 0, size};
Point(12) = {3620, 1850, 0, size};
Point(13) = {3640, 1350, 0, size};
Point(14) = {3820, 950, 0, size};
Point(15) = {4000, 600, 0, size};
Spline(5) = {10, 11, 12};
Spline(6) = {12, 13};
Spline(7) = {13, 14, 15};

// The southern valley side.
Point(16) = {3200, 200, 0, size};
Point(17) = {2200, 280, 0, size};
Point(18) = {1200, 0, 0, size};
Spline(8) = {15, 16, 17, 18, 1};

// The two edges of the channel.
Point(19) = {1100, 1250, 0, size};
Point(20) = {1900, 1600, 0, size};
Point(21) = {2800, 1600, 0, size};
Spline(9) = {3, 19, 20, 21, 13};
Point(22) = {1000, 1720, 0, size};
Point(23) = {1850, 2080, 0, size};
Point(24) = {2850, 2080, 0, size};
Spline(10) = {4, 22, 23, 24, 12};

// The outcrop.
Point(25) = {1750, 800, 0, 0.7 * size};
Point(26) = {2050, 680, 0, 0.7 * size};
Point(27) = {2400, 850, 0, 0.7 * size};
Point(28) = {2300, 1120, 0, 0.7 * size};
Point(29) = {1950, 1080, 0, 0.7 * size};
Spline(11) = {25, 26, 27, 28, 29, 25};

Curve Loop(1) = {1, 9, 7, 8};
Curve Loop(2) = {11};
Plane Surface(1) = {1, 2};
Curve Loop(3) = {2, 10, 6, -9};
Plane Surface(2) = {3};
Curve Loop(4) = {3, 4, 5, -10};
Plane Surface(3) = {4};

Physical Curve("river") = {1, 2, 3};
Physical Curve("lake") = {5, 6, 7};
Physical Curve("valley") = {4, 8};
Physical Curve("outcrop") = {11};
Physical Surface("plain") = {1, 3};
Physical Surface("channel") = {2};
