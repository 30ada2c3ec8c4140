scenarios:
  crash: {spots: -20%, volatility: +10%}
  rates up: {rate: +1%}
  ladder: {spots: [-10%, 0, +10%], volatility: [-1%, +1%]}
