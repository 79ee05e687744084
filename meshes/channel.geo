// The channel [0, 3] x [0, 1], with a round obstacle of radius 0.18 at (0.8, 0.5).
h = 0.08; r = 0.18;
Point(1) = {0, 0, 0, h}; Point(2) = {3, 0, 0, h}; Point(3) = {3, 1, 0, h}; Point(4) = {0, 1, 0, h};
Point(5) = {0.8, 0.5, 0, h};
Point(6) = {0.8 + r, 0.5, 0, h / 2}; Point(7) = {0.8, 0.5 + r, 0, h / 2};
Point(8) = {0.8 - r, 0.5, 0, h / 2}; Point(9) = {0.8, 0.5 - r, 0, h / 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Circle(5) = {6, 5, 7}; Circle(6) = {7, 5, 8}; Circle(7) = {8, 5, 9}; Circle(8) = {9, 5, 6};
Curve Loop(1) = {1, 2, 3, 4}; Curve Loop(2) = {5, 6, 7, 8}; Plane Surface(1) = {1, 2};
Physical Curve("inflow", 1) = {4};
Physical Curve("outflow", 2) = {2};
Physical Curve("walls", 3) = {1, 3};
Physical Curve("obstacle", 4) = {5, 6, 7, 8};
Physical Surface("channel", 11) = {1};
