// Finds the longest Collatz chain that starts at or below a million. compss_build_app writes collatz.h.
#include <cstring>
#include <fstream>
#include <iostream>
#include <string>

#include "collatz.h"

const int PARTS = 4, PART_SIZE = 250000;

int main() {
    compss_on();
    file names[PARTS];
    for (int part = 0; part < PARTS; part++) {
        names[part] = strdup(("part" + std::to_string(part) + ".txt").c_str());
        longest_chain(part * PART_SIZE + 1, (part + 1) * PART_SIZE, names[part]);
    }
    int best_start = 0, most_steps = 0;
    for (file name : names) {
        std::ifstream result;
        compss_ifstream(name, result);  // waits for the task
        int start, steps;
        if (!(result >> start >> steps)) {
            std::cerr << "cannot read " << name << std::endl;
            compss_off();
            return 1;
        }
        if (steps > most_steps) {
            best_start = start;
            most_steps = steps;
        }
    }
    std::cout << best_start << " takes " << most_steps << " steps" << std::endl;
    compss_off();
    return 0;
}
