// What cycle_run.c does, on avr8js and without inputs. usage: node avr8js_run.js FLASH.bin CYCLES
// @ts-check
const avr = require("avr8js");

/** @type {Uint8Array} */
const flash = new Uint8Array(0x8000);
flash.set(require("fs").readFileSync(process.argv[2]));
const cpu = new avr.CPU(new Uint16Array(flash.buffer), 0x800);
for (const config of [avr.timer0Config, avr.timer1Config, avr.timer2Config]) new avr.AVRTimer(cpu, config);
new avr.AVRUSART(cpu, avr.usart0Config, 16e6);
new avr.AVRADC(cpu, avr.adcConfig);

/** @type {number} */
let shown = 0;
while (cpu.cycles < Number(process.argv[3]) && shown !== 0xff) {
  avr.avrInstruction(cpu);
  if (cpu.data[0x25] !== shown) console.log("=", 0, cpu.cycles, (shown = cpu.data[0x25]));
  const next = cpu.pc;
  cpu.tick();
  // It charges two cycles for entering a handler, where the datasheet has four.
  if (cpu.pc !== next) cpu.cycles += 2;
}
